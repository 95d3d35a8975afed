"""What the pictures share: colours, axes, and the choice of one series to draw."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.fit import Fit

#: Okabe and Ito's palette, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
_MARKERS = "os^Dv<>P"
MODEL, DATA = _COLOURS[0], "#444444"

Select = Mapping[str, Any] | None


def state_colours(states: int) -> list[Any]:
    """Return one colour per state."""
    from matplotlib import colormaps

    few = states <= len(_COLOURS)
    return list(_COLOURS[:states] if few else colormaps["viridis"](np.linspace(0, 1, states)))


def tint(strength: float) -> tuple[float, ...]:
    """Return the model's colour mixed with white."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - channel) for channel in to_rgb(MODEL))


def state_marker(state: int) -> str:
    """Return a shape for a state, so that colour is not the only cue."""
    return _MARKERS[state % len(_MARKERS)]


def state_names(axis: Axes) -> list[str]:
    """Return the legend's text for each state or regime."""
    kind = "regime" if axis.dims == ("regime",) else "state"
    labels = axis.labels(axis.dims[0])
    return [label if isinstance(label, str) else f"{kind} {label}" for label in labels]


def new_axes(ax: Any, size: tuple[float, float] = (9, 3.6), columns: int = 1) -> Any:
    """Return `ax`, or new axes if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, columns, figsize=size, layout="constrained")
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def legend_above(ax: Any, marker_scale: float = 1.0) -> None:
    """Put the legend where it covers nothing."""
    inches = ax.get_position().width * ax.figure.get_figwidth()
    columns = min(len(ax.get_legend_handles_labels()[1]), max(int(inches / 1.05), 2))
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        markerscale=marker_scale,
    )


def tails_of(levels: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals' probabilities, widest first, and the levels of their ends and 0.5."""
    widths = np.sort(levels)[::-1]
    if not np.all((widths > 0) & (widths < 1)):
        raise ValueError(f"levels is {levels}, but each must lie strictly between 0 and 1.")
    return widths, np.r_[(1 - widths) / 2, 0.5, (1 + widths[::-1]) / 2]


def draw_fan(ax: Any, times: np.ndarray, widths: np.ndarray, quantiles: np.ndarray) -> None:
    """Draw the intervals of `tails_of`."""
    for n, width in enumerate(widths):
        style = {"color": tint(0.2 + 0.6 * n / len(widths)), "label": f"{width:.0%}", "zorder": 1}
        if len(times) == 1:
            ax.vlines(times, quantiles[n], quantiles[-1 - n], linewidth=8, **style)
        else:
            ax.fill_between(times, quantiles[n], quantiles[-1 - n], linewidth=0, **style)


def draw_band(
    ax: Any, x: np.ndarray, draws: np.ndarray, colour: Any, label: str | None, level: float = 0.9
) -> None:
    """Draw the median of some curves, (draws, points), within their pointwise credible band."""
    low, middle, high = np.quantile(draws, tails_of([level])[1], axis=0)
    ax.plot(x, middle, color=colour, label=label)
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)


def panels(ax: Any, count: int) -> np.ndarray:
    """Return `ax`, or that many new axes in rows of up to four."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax has {np.size(ax)} axes, but this picture has {count} panels.")
        return np.ravel(ax)
    import matplotlib.pyplot as plt

    rows = -(-count // 4)
    columns = -(-count // rows)
    size = (min(3.2 * columns, 10), 3.1 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for spare in np.ravel(axes)[count:]:
        spare.remove()
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return np.ravel(axes)[:count]


def drawable(times: Any) -> np.ndarray:
    """Return time labels that matplotlib can place: numbers or dates, or else row numbers."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def label_time(ax: Any, times: np.ndarray, name: str) -> None:
    """Name the time axis, and keep dates short and whole numbers whole."""
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif times.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("time" if "_dim_" in name else name)


class OneSeries(NamedTuple):
    """One series and channel of a variable: what `select` names, or else the first."""

    fit: Fit
    places: dict[str, int]  # along each leading and event dim, and `series`
    rows: slice

    @classmethod
    def of(cls, fit: Fit, select: Select) -> "OneSeries":
        """Look up the labels in `select`."""
        axes, select = fit.axes[:-1] + fit.series_axis + fit.event_axes, dict(select or {})
        places = dict.fromkeys(axes.dims, 0)
        for dim, label in select.items():
            if dim not in places:
                raise ValueError(
                    f"select has {dim!r}, but the dims to choose from are {axes.dims}."
                )
            labels = list(axes.labels(dim))
            if label not in labels:
                raise ValueError(f"select has {dim}={label!r}, which is not among its labels.")
            places[dim] = labels.index(label)
        number = places["series"] if fit.series_axis.dims else 0
        return cls(fit, places, slice(*[*fit.starts, None][number : number + 2]))

    def cut(self, array: xr.DataArray, is_future: bool = False) -> xr.DataArray:
        """Take this series from a result."""
        places = self.places | {
            f"{dim}_other": self.places[dim] for dim in self.fit.event_axes.dims
        }
        return array.isel(
            places | ({} if is_future else {self.fit.axes.dims[-1]: self.rows}),
            missing_dims="ignore",
        )

    @property
    def channel(self) -> tuple[int, ...]:
        """Its place in one observation."""
        return tuple(self.places[dim] for dim in self.fit.event_axes.dims)

    @property
    def name(self) -> str:
        """What to call its values: by their channel, if that has a name."""
        axes = self.fit.event_axes
        labels = [axes.labels(dim)[self.places[dim]] for dim in axes.dims]
        return next((label for label in labels if isinstance(label, str)), self.fit.name)

    def has(self, quality: str) -> bool:
        """Whether its channel is `discrete`, `counts` or `circular`."""
        flags = self.fit.support.by_column(quality)
        return bool(flags[self.channel] if flags.ndim else flags)

    @property
    def times(self) -> np.ndarray:
        """Its time labels."""
        return drawable(self.fit.times[self.rows])

    @property
    def values(self) -> np.ndarray:
        """Its data, NaN at gaps."""
        fit = self.fit
        marked = np.where(fit.inexact, np.nan, fit.observations.values)
        return self.cut(fit.labelled(marked, fit.axes + fit.event_axes, fit.name, False)).values


def label_values(one: OneSeries, axis: Any) -> None:
    """Name the values along a matplotlib axis: categories by label, and angles in parts of π."""
    labels = one.fit.labels.categories
    labels = labels.get(one.channel[0]) if isinstance(labels, dict) else labels
    if labels is not None:
        axis.set_ticks(range(len(labels)), map(str, labels))
    elif one.has("circular"):
        low, high = axis.get_view_interval()
        turns = [n for n in range(-4, 5) if low <= n * np.pi / 2 <= high]
        names = ["0", "π/2", "π", "3π/2", "2π"]
        axis.set_ticks(
            np.multiply(turns, np.pi / 2), ["−" * (n < 0) + names[abs(n)] for n in turns]
        )


def over_draws(fit: Fit, array: xr.DataArray) -> np.ndarray:
    """Return a result's values with all draws on the first axis."""
    return array.values.reshape(len(fit.draws), *array.shape[len(fit.draws.dims) :])
