"""What `diagnose` returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong with a fit.

    Attributes
    ----------
    kind : str
        "convergence", "divergences", "labels", "modes", "approximation", "empty state",
        "duplicate states", "residual distribution", "residual autocorrelation" or "stays".
    finding : str
    cure : str
    """

    kind: str
    finding: str
    cure: str

    def __str__(self) -> str:
        return f"{self.finding} {self.cure}"


class Passed(NamedTuple):
    """A check that found nothing."""

    finding: str


Outcome = Problem | Passed


@dataclass(frozen=True, repr=False)
class Report:
    """The problems of a fit, in the order in which to mend them. Print it, or show it.

    Attributes
    ----------
    problems : list of Problem
        Each has a `kind`, a `finding` and a `cure`.
    passed : list of str
        What was checked and found in order.
    """

    problems: list[Problem]
    passed: list[str]

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def _headline(self) -> str:
        count = len(self.problems)
        return f"{count} problem{'s' * (count > 1)} found." if count else "No problems found."

    def __repr__(self) -> str:
        def wrapped(text: str, first: str) -> str:
            return textwrap.fill(text, 88, initial_indent=first, subsequent_indent=" " * len(first))

        lines = [self._headline()]
        for number, problem in enumerate(self.problems, 1):
            lines += [
                "",
                wrapped(problem.finding, f"{number}. "),
                wrapped(problem.cure, "   Cure: "),
            ]
        passed = [wrapped(finding, "- ") for finding in self.passed]
        return "\n".join([*lines, *(["", "In order:", *passed] if passed else [])])

    def _repr_html_(self) -> str:
        problems = "".join(
            f"<li>{html.escape(each.finding)}<br><i>Cure:</i> {html.escape(each.cure)}</li>"
            for each in self.problems
        )
        passed = "".join(f"<li>{html.escape(finding)}</li>" for finding in self.passed)
        return (
            f"<p><b>{self._headline()}</b></p><ol>{problems}</ol><p>In order:</p><ul>{passed}</ul>"
        )
