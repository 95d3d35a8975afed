"""Small real series with their sources, and two simulated tables. Each call gives a new copy."""

from importlib.resources import files

import pandas as pd

from pmhmm.datasets.simulated import simulated_cav, simulated_elk

__all__ = ["earthquakes", "geyser", "gnp", "mice", "simulated_cav", "simulated_elk", "sp500"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as source:
        return pd.read_csv(source)


def earthquakes() -> pd.Series:
    """Return the yearly number of earthquakes of magnitude 7 or more, 1900 to 2006, by year.

    Source: the US Geological Survey, as tabulated by Zucchini and MacDonald.
    """
    return _read("earthquakes").set_index("year")["count"]


def geyser() -> pd.DataFrame:
    """Return 299 eruptions of Old Faithful in August 1985: `waiting` and `duration`, in minutes.

    Source: Azzalini and Bowman (1990), by way of R's MASS package.
    """
    return _read("geyser").rename_axis("eruption")


def gnp() -> pd.Series:
    """Return the quarterly growth of US real GNP, 1951 to 1984, in percent, by first day.

    Source: US government figures as used by Hamilton (1989), by way of statsmodels.
    """
    table = _read("gnp")
    quarters = pd.PeriodIndex(table["quarter"], freq="Q").to_timestamp()
    return table["growth"].set_axis(quarters)


def sp500() -> pd.Series:
    """Return 2,780 daily returns of the S&P 500 in the 1990s, in percent, by trading day from 0.

    Source: R's MASS package.
    """
    return _read("sp500").rename_axis("day")["return_percent"]


def mice() -> pd.DataFrame:
    """Return the weights of 13 mice (rows) on every third day from `day3` to `day21` (columns).

    Source: Williams and Izenman (1981).
    """
    return _read("mice").rename_axis("mouse")
