"""A picture of `compare_states`."""

from typing import Any

import numpy as np
import pandas as pd

from pmhmm.plots import canvas


def plot_comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw the predictive scores and the information criteria against the number of states.

    Each is shown as its distance from its own best, so look for where the curves level off.

    Parameters
    ----------
    table : DataFrame
        From `compare_states`.
    ax : two matplotlib Axes, optional
    """
    if not isinstance(table, pd.DataFrame) or "elpd_loo" not in table:
        raise TypeError("plot_comparison: table must be what `compare_states` returns.")
    if ax is not None and np.size(ax) != 2:
        raise ValueError("plot_comparison: ax must be two axes, for the scores and the criteria.")
    axes = canvas.new_axes(ax, columns=2)
    (left, right), counts, colours = np.ravel(axes), table.index.values, canvas.state_colours(5)
    for n, (name, label) in enumerate(
        {"elpd_loo": "leave-one-out", "elpd_one_step": "one-step"}.items()
    ):
        scores, errors = table[name] - table[name].max(), table[f"{name}_se"]
        style = {"color": colours[n], "marker": canvas.state_marker(n), "capsize": 3}
        left.errorbar(counts + 0.06 * (n - 0.5), scores, errors, label=label, **style)
    for n, name in enumerate(("aic", "bic", "icl"), start=2):
        style = {"color": colours[n], "marker": canvas.state_marker(n)}
        right.plot(counts, table[name] - table[name].min(), label=name.upper(), **style)
    left.set_ylabel("score ± se (higher is better)")
    right.set_ylabel("criterion (lower is better)")
    for each in (left, right):
        each.set(xlabel="number of states", xticks=counts)
        canvas.legend_above(each)
    return axes
