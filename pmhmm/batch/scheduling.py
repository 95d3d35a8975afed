"""Hand tasks to an executor, and keep every outcome, whatever becomes of it."""

from collections.abc import Callable, Hashable
from functools import partial
from queue import SimpleQueue
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from pmhmm._compat.dask_internals import unwrapped
from pmhmm.batch.results import Failure
from pmhmm.batch.worker import Task

Submit = Callable[[Task], Any]  # returns a future, of `concurrent.futures` or of Dask


def submitter(executor: Any) -> Submit:
    """Return the function that starts a task on an executor or a Dask Client."""
    executor, options = unwrapped(executor)
    if hasattr(executor, "get_executor"):
        options = options | {"pure": False}  # or a second attempt would get the first's outcome
    return partial(executor.submit, **options)


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        return Failure.of(error)


def _lost_on_dask(outcome: Any) -> bool:
    return isinstance(outcome, Failure) and str(outcome).startswith("KilledWorker")


class Schedule:
    """Adds each task's result or `Failure` to `outcomes`."""

    def __init__(
        self, tasks: dict[Hashable, Task], outcomes: dict[Hashable, Any], progressbar: bool
    ) -> None:
        self.tasks, self.outcomes, self.failed = tasks, outcomes, len(outcomes)
        self.pending: dict[Any, Hashable] = {}
        self.bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[failed]} failed"),
            console=Console(stderr=True, quiet=not progressbar),  # older rich ends a line
            speed_estimate_period=3600,  # a fit can take minutes
            disable=not progressbar,
        )
        self.row = self.bar.add_task(
            "fit_each", total=len(tasks) + self.failed, completed=self.failed, failed=self.failed
        )

    def _record(self, label: Hashable, outcome: Any) -> None:
        self.outcomes[label] = outcome
        self.failed += isinstance(outcome, Failure)
        self.bar.update(self.row, completed=len(self.outcomes), failed=self.failed)
        console, total = self.bar.console, self.bar.tasks[0].total or 0
        # A log file shows no bar until the end, so it gets a line for each twentieth.
        is_due = len(self.outcomes) % max(1, total // 20) == 0
        if is_due and not (self.bar.disable or console.is_terminal or console.is_jupyter):
            console.out(f"fit_each: {len(self.outcomes)}/{total} series, {self.failed} failed")

    def _round(self, submit: Submit, labels: list[Hashable]) -> list[Hashable]:
        """Run these together. Return those that Dask gave up on, maybe through another's fault."""
        # Unlike `as_completed`, a callback also hears of futures cancelled by a shutdown.
        done: SimpleQueue[Any] = SimpleQueue()
        for label in labels:
            try:
                future = submit(self.tasks[label])
            except Exception as error:
                self._record(label, Failure.of(error))
            else:
                self.pending[future] = label
                future.add_done_callback(done.put)
        suspects = []
        while self.pending:
            outcome = _outcome(future := done.get())
            if len(labels) > 1 and _lost_on_dask(outcome):
                suspects.append(self.pending[future])
            else:
                self._record(self.pending[future], outcome)
            del self.pending[future]
        return suspects

    def run(self, submit: Submit) -> None:
        """Run all tasks. After an interrupt, those that are unfinished count as failures."""
        try:
            with self.bar:
                for suspect in self._round(submit, list(self.tasks)):
                    self._round(submit, [suspect])
        except KeyboardInterrupt as interrupt:
            for future, label in self.pending.items():
                if future.done():
                    self.outcomes[label] = _outcome(future)
                else:
                    future.cancel()
            unfinished = [label for label in self.tasks if label not in self.outcomes]
            self.outcomes.update(dict.fromkeys(unfinished, Failure.of(interrupt)))
