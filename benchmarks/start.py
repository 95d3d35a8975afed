"""Seconds from a new process to its first draw, with empty disk caches and with full ones."""

import os
import subprocess
import sys
import tempfile
import time

import pymc as pm
import timing
from scaling import build


def first_draw(kind, caches):
    folders = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    start = time.perf_counter()
    subprocess.run([sys.executable, __file__, kind], env=os.environ | folders, check=True)
    return time.perf_counter() - start


if __name__ == "__main__" and len(sys.argv) > 1:
    quiet = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
    pm.sample(1, tune=1, chains=1, model=build(sys.argv[1], 100), **quiet)
elif __name__ == "__main__":
    timing.describe_machine()
    for kind in ("pmhmm", "mixture"):
        with tempfile.TemporaryDirectory() as caches:
            cold, warm = first_draw(kind, caches), first_draw(kind, caches)
        print(f"{kind}: {cold:.1f} s with empty caches, and then {warm:.1f} s")
