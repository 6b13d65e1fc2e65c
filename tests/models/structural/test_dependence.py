"""What matched statistics resample where no covariance is named."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxgmm
from jaxgmm import HAC, Cluster, Robust, models
from jaxgmm.data import reader
from jaxgmm.models.structural import resamples

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("1950-01", periods=600, freq="MS")
SERIES = pd.DataFrame({"y": lfilter([1], [1, -0.6], RNG.normal(size=600))})
PANEL = pd.DataFrame(
    {
        "firm": np.arange(150).repeat(4),
        "year": np.tile(np.arange(2000, 2004), 150),
        "y": RNG.normal(size=150).repeat(4) + 0.3 * RNG.normal(size=600),
    }
)
DATED = PANEL.assign(year=pd.to_datetime(PANEL.year.astype(str)))
BIRTHS = pd.Timestamp("1950") + pd.to_timedelta(RNG.choice(20_000, 600, replace=False), "D")


def error_of_mean(data, **options):
    def simulate(rng, b):
        return {"y": b + rng.normal(size=600)}

    options |= {"draws": 1, "seed": 0, "black_box": True}
    fit = models.match_moments(simulate, lambda d: d["y"].mean(), data, 0.0, **options)
    return fit.statistics().to_frame().std_error.item()


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (SERIES, Robust),
        (SERIES.set_index(MONTHS), HAC),
        (SERIES.assign(date=MONTHS), HAC),
        (SERIES.assign(year=MONTHS.year, month=MONTHS.month), HAC),
        (SERIES.assign(birth_date=BIRTHS), Robust),
        (PANEL, Cluster),
        (PANEL.assign(year=[2000, 2000, 2001, 2001] * 150, half=[1, 2] * 300), Cluster),
        (PANEL.set_index(["firm", "year"]), Cluster),
        (DATED.set_index(["firm", "year"]), Cluster),
        (PANEL.assign(firm=range(600)), Robust),
        (PANEL.drop(columns="firm"), Robust),
    ],
)
def test_the_dates_decide(data, kind):
    assert isinstance(resamples.of_dates(reader.read(data)), kind)


def test_a_series_has_the_long_run_error_of_its_mean():
    shuffled = SERIES.assign(t=range(600)).sample(frac=1, random_state=0)
    assert error_of_mean(shuffled, time="t") == pytest.approx(1 / 0.4 / np.sqrt(600), rel=0.25)


@pytest.mark.parametrize(
    ("data", "options"),
    [(PANEL, {"unit": "firm", "time": "year"}), (DATED.set_index(["firm", "year"]), {})],
)
def test_a_panel_has_the_error_of_a_mean_over_its_units(data, options):
    expected = PANEL.groupby("firm").y.mean().sem()
    assert error_of_mean(data, **options) == pytest.approx(expected, rel=0.06)


def test_a_named_covariance_is_kept():
    assert error_of_mean(PANEL, covariance=Robust()) == pytest.approx(PANEL.y.sem(), rel=0.06)


@pytest.mark.parametrize(
    "data",
    [
        PANEL[PANEL.firm < 5],
        SERIES.set_index(MONTHS).drop(MONTHS[9]),
        SERIES.assign(date=MONTHS).sample(frac=1, random_state=0),
    ],
)
def test_dates_that_cannot_be_followed_are_refused(data):
    with pytest.raises(jaxgmm.DataError, match=r"covariance=Robust\(\)"):
        error_of_mean(data)
