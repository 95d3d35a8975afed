"""Rows that are not one series in time order get a warning with the right call."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
P = np.array([[0.9, 0.1], [0.2, 0.8]])
Y, DAYS = np.arange(12) % 3, pd.date_range("2020-01-01", periods=12)
SWAPPED, IDS = np.r_[0, 2, 1, 3:12], np.repeat(["a", "b"], 6)
PANEL = pd.MultiIndex.from_product([["a", "b"], DAYS[:6]], names=["id", "date"])
WIDE = pd.DataFrame(Y.reshape(6, 2), DAYS[:6], ["a", "b"])
MONTHS = pd.date_range("2020-01-31", periods=13, freq="ME")


def build(observed, coords=None, family="HMM", **options):
    arguments = {"HMM": (P, pm.Poisson.dist([1, 2])), "DAR": (0.5, pm.Poisson.dist(1))}[family]
    with pm.Model(coords=coords) as model:
        getattr(pmhmm, family)("y", *arguments, observed=observed, **options)
    return model


DOUBTFUL = {
    "dates": (pd.Series(Y, DAYS[SWAPPED]), {}, "row 2 has the time 2020-01-02 after.*sort_index"),
    "newest first": (pd.Series(Y, DAYS[::-1]), {"family": "DAR"}, "row 1 .*sort_index"),
    "periods": (pd.Series(Y, DAYS.to_period()[SWAPPED]), {}, "row 2"),
    "text": (pd.Series(Y, DAYS.astype(str)[SWAPPED]), {}, "row 2"),
    "years": (pd.Series(Y, pd.Index(1990 + SWAPPED, name="year")), {}, "1991 after 1992"),
    "coords": (Y, {"coords": {"day": DAYS[SWAPPED]}, "dims": "day"}, "row 2"),
    "within an id": (pd.Series(Y, PANEL[SWAPPED]), {"series": IDS}, "row 2 .*sort_values"),
    "interleaved": (pd.Series(Y, DAYS[:6].repeat(2)), {}, r"Times repeat.*series=frame\[id\]"),
    "MultiIndex": (pd.Series(Y, PANEL), {}, r"series=y.index.get_level_values\('id'\)"),
    "wide": (WIDE, {}, r"6 short series.*observed=y\.T"),
    "time first": (xr.DataArray(WIDE, dims=("day", "id")), {}, r"transpose\(\.\.\., 'day'\)"),
    "dropped days": (pd.Series(Y[:10], DAYS.delete([4, 5])), {}, "2 are absent.*01-04 and.*asfreq"),
    "dropped month": (pd.Series(Y, MONTHS.delete(3)), {}, "1 are absent, first between 2020-03"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_order_is_pointed_out(name):
    observed, options, message = DOUBTFUL[name]
    with pytest.warns(UserWarning, match=f"'y': .*{message}") as caught:
        build(observed, **options)
    assert [each.filename for each in caught] == [__file__]


def test_right_calls_give_no_warning():
    by_month = pd.MultiIndex.from_product([[2020, 2021], range(6)], names=["year", "month"])
    summer_time = pd.date_range("2020-03-24", periods=12, tz="Europe/Paris")
    trading = pd.bdate_range("2020-01-01", periods=13).delete(4)
    for index in (DAYS, MONTHS[1:], by_month, summer_time, trading, SWAPPED):
        build(pd.Series(Y, index))
    build(pd.Series(Y, PANEL), series=PANEL.get_level_values("id"))
    build(WIDE.T)
    with pm.Model():
        pmhmm.HMM("y", P, pmhmm.Joint(pm.Poisson.dist(np.ones((2, 2)))), observed=WIDE)
        uneven = pmhmm.transitions.continuous_time(
            [[-1, 1], [1, -1]], np.r_[np.ones(4), 2, [1] * 6]
        )
        pmhmm.HMM("z", uneven, pm.Poisson.dist([1, 2]), observed=pd.Series(Y[1:], DAYS.delete(4)))


def test_new_data_are_looked_at_too():
    with build(Y), pytest.warns(UserWarning, match="row 2 has the time"):
        pmhmm.state_probs({}, observed=pd.Series(Y, DAYS[SWAPPED]))


def test_a_minibatch_over_time_is_pointed_out():
    with pytest.warns(UserWarning, match="minibatches of whole series"):
        build(pm.Minibatch(Y, batch_size=4))


@pytest.mark.parametrize("total_size", [None, 4])
def test_a_minibatch_of_whole_series_decodes_as_all_the_data(total_size):
    y, x = Y.reshape(4, 3) + np.eye(4, 3, dtype=int), np.linspace(0, 1, 12).reshape(4, 3)

    def results(y, x, **options):
        with pm.Model():
            rate = pm.HalfNormal("rate", shape=2) + x[..., None]
            pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=y, **options)
            return pmhmm.state_probs({"rate": [1, 2]}), pmhmm.pseudo_residuals(
                {"rate": [1, 2]}, random_seed=0
            )

    found = results(*pm.Minibatch(y, x, batch_size=2), total_size=total_size)
    for each, expected in zip(found, results(y, x), strict=True):
        xr.testing.assert_allclose(each, expected)
