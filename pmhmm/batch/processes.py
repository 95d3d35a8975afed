"""The default executor: local processes, each replaced alone if it dies.

A `ProcessPoolExecutor` loses all its workers, and what they have compiled, when one dies, and does
not say whose task that was. It also either forks a process that has threads, or runs the user's
script again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any

ATTEMPTS = 3
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The rounding of compiled code depends on the hash seed, and NUTS magnifies it. This one is Dask's.
_SAME_CODE = {"PYTHONHASHSEED": "6640"}

# Replies take over standard output, and whatever is printed goes to standard error.
_SERVE = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
while sys.stdin.buffer.peek(1):
    function, args, kwargs = pickle.load(sys.stdin.buffer)
    pickle.dump(function(*args, **kwargs), replies)
    replies.flush()
"""


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:  # closes the pipes and waits
        pass


class LocalPool(Executor):
    """Runs functions that do not raise. A thread attends to each process."""

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers, "pmhmm")
        self._processes: dict[int, Any] = {}  # by thread
        self._lock, self._closed = threading.Lock(), False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, (fn, args, kwargs))

    def _process(self) -> Any:
        with self._lock:
            if self._closed:
                raise CancelledError
            if threading.get_ident() not in self._processes:
                self._processes[threading.get_ident()] = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SERVE, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=_ONE_THREAD | _SAME_CODE | dict(os.environ),
                )
            return self._processes[threading.get_ident()]

    def _run(self, call: Any) -> Any:
        request = pickle.dumps(call)
        for _ in range(ATTEMPTS):
            process = self._process()
            try:
                process.stdin.write(request)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                with self._lock:
                    del self._processes[threading.get_ident()]
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)  # for its own exit code
                _end(process)
        raise BrokenProcessPool(
            f"its worker died {ATTEMPTS} times, the last with exit code {process.returncode}."
        )

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes now, whatever they are doing."""
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        while self._processes:
            _end(self._processes.popitem()[1])
