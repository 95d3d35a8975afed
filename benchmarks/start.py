"""Seconds from a new process to its first gradient, with empty disk caches and with full ones."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

import timing
from scaling import build


def first_gradient(kind, caches):
    """Return the seconds in all, and those after PyMC was imported."""
    folders = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    start = time.perf_counter()
    own = subprocess.check_output([sys.executable, __file__, kind], env=os.environ | folders)
    return time.perf_counter() - start, float(own)


if __name__ == "__main__" and len(sys.argv) > 1:
    start = time.perf_counter()
    timing.gradient_call(build(sys.argv[1], 1000))()
    print(time.perf_counter() - start)
elif __name__ == "__main__":
    timing.describe_machine()
    seconds = {(kind, state): [] for kind in ("pmhmm", "mixture") for state in ("empty", "full")}
    for _ in range(3):
        for kind in ("pmhmm", "mixture"):
            with tempfile.TemporaryDirectory() as caches:
                for state in ("empty", "full"):
                    seconds[kind, state].append(first_gradient(kind, caches))
    for (kind, state), times in seconds.items():
        whole, own = map(median, zip(*times, strict=True))
        print(f"{kind}, {state} caches: {whole:.1f} s, of which {own:.1f} s after `import pymc`")
