"""A large mean costs a panel no instrument, and a single unit gives no standard error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxgmm import GMM, Cluster, DataError, OptionError, models

PANEL = {"unit": "firm", "time": "year", "gmm": {"y": (2, None)}}
ORTHOGONAL = {"transform": "orthogonal"}


def firms(count=300, periods=6):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, count, periods + 20)) + rng.normal(size=(count, 1))
    for t in range(1, periods + 20):
        x[:, t] += 0.5 * x[:, t - 1]
        y[:, t] += 0.5 * y[:, t - 1] + x[:, t]
    firm, year = np.divmod(np.arange(count * periods), periods)
    return pd.DataFrame(
        {"firm": firm, "year": year, "y": y[:, 20:].ravel(), "x": x[:, 20:].ravel()}
    )


@pytest.mark.parametrize("mean", [1e4, 1e8])
@pytest.mark.parametrize(
    "options", [{}, {"collapse": True}, ORTHOGONAL, {"system": True}, {"system": True} | ORTHOGONAL]
)
def test_with_time_effects_the_means_of_the_variables_change_nothing(mean, options):
    options = PANEL | options | {"gmm": {"y": (2, None), "x": (1, 2)}, "time_effects": True}
    frame = firms()
    ours, expected = (
        models.dynamic_panel("y ~ lag(y) + x", data, **options)
        for data in (frame.assign(y=frame.y + mean, x=frame.x - 3 * mean), frame)
    )
    assert ours.moment_names == expected.moment_names
    slopes = ["lag(y)", "x"], ["estimate", "std_error"]
    assert_allclose(ours.to_frame().loc[slopes], expected.to_frame().loc[slopes], rtol=1e-5)
    assert_allclose(ours.j_test.statistic, expected.j_test.statistic, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"collapse": True}, {"system": True}])
def test_a_panel_with_gaps_keeps_its_instruments_under_a_large_mean(options):
    frame = firms().sample(frac=0.95, random_state=0)
    ours, expected = (
        models.dynamic_panel("y ~ lag(y) + x", frame.assign(y=frame.y + mean), **PANEL, **options)
        for mean in (1e7, 0)
    )
    assert ours.moment_names == expected.moment_names
    assert np.isfinite(ours.j_test.statistic)


def test_a_suspect_instrument_is_not_tested_against_those_that_are_net_of_it():
    fit = models.dynamic_panel("y ~ lag(y) + x", firms().eval("y = y + 1e7"), **PANEL)
    assert fit.c_test(["gmm:lag(y, 5)[5]"]).df == 1
    with pytest.raises(OptionError, match="centre the variables"):
        fit.c_test(["gmm:lag(y, 2)[5]"])


@pytest.mark.parametrize(
    ("treated", "options", "group"),
    [
        ([17], {}, "unit"),
        ([17], {"method": "one-step"}, "unit"),
        ([17], {"system": True}, "unit"),
        ([17], {"transform": "orthogonal", "time_effects": True, "method": "one-step"}, "unit"),
        (range(10, 15), {"covariance": Cluster("state")}, "cluster"),
    ],
)
def test_a_policy_of_one_unit_or_cluster_has_no_standard_error(treated, options, group):
    frame = firms().eval("state = firm // 5")
    frame["policy"] = 1.0 * (frame.firm.isin(treated) & (frame.year >= 4))
    fit = models.dynamic_panel("y ~ lag(y) + x + policy", frame, **PANEL, **options)
    assert [name for name, error in fit.std_errors.items() if np.isnan(error)] == ["policy"]
    assert f'"policy", resting on a single {group}' in str(fit)
    assert np.isfinite(fit.ar_test(2).pvalue)


@pytest.mark.slow
def test_the_moment_function_of_a_panel_knows_both():
    wide = {name: firms()[name].to_numpy().reshape(300, 6) for name in ("y", "x")}
    wide["policy"] = 1.0 * np.outer(np.arange(300) == 17, np.arange(6) >= 4)
    model = GMM(models.panel_moments("y ~ lag(y) + x + policy", gmm=PANEL["gmm"]))
    start = {"lag(y)": 0.5, "x": 1.0, "policy": 0.0}
    batch = model.fit_many({name: values[None] for name, values in wide.items()}, start)
    for errors in model.fit(wide, start).std_errors, batch.std_errors:
        assert [name for name in start if np.isnan(errors[name])] == ["policy"]
    with pytest.raises(DataError, match='level of "y"'):
        model.fit(wide | {"y": wide["y"] + 1e7}, start)
