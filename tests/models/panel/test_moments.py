import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm
from jaxgmm import models
from tests.marks import swept
from tests.models.panel.designs import GMM, fit, panel

FORMULA = "y ~ lag(y) + x + c"
FRAME = panel(gaps=False).assign(year=lambda d: d.year - 2000)
WIDE = {name: FRAME.pivot(index="firm", columns="year")[name].to_numpy() for name in "yxc"}
SYSTEM = {"system": True, "time_effects": True, "transform": "orthogonal", "collapse": True}


@pytest.mark.parametrize("options", [{}, pytest.param(SYSTEM, marks=pytest.mark.slow)], ids=str)
def test_the_moments_give_the_fit_of_the_table_in_both_forms(options):
    expected = fit(FRAME, **options)
    start = {name.replace("year", "time"): 0.0 for name in expected.names}
    model = jaxgmm.GMM(models.panel_moments(FORMULA, gmm=GMM, **options), vcov="windmeijer")
    assert_allclose(model.fit(WIDE, start).to_frame(), expected.to_frame(), rtol=1e-7)
    if options:
        errors = model.estimate(WIDE, start).std_errors
        assert_allclose([errors[name] for name in start], expected.to_frame().std_error, rtol=1e-7)


def test_a_term_that_is_no_lag_a_flat_column_and_other_parameters_are_refused():
    with pytest.raises(jaxgmm.OptionError, match="names and their lags"):
        models.panel_moments("y ~ lag(y) + log(x)", gmm=GMM)
    model = jaxgmm.GMM(models.panel_moments(FORMULA, gmm=GMM))
    with pytest.raises(jaxgmm.GMMError, match=r'the keys "lag\(y\)", "x" and "c"'):
        model.fit(WIDE, {"rho": 0.0})
    with pytest.raises(jaxgmm.GMMError, match='a dict that has "c"'):
        model.fit({"y": WIDE["y"], "x": WIDE["x"]}, {"lag(y)": 0.0, "x": 0.0, "c": 0.0})
    with pytest.raises(jaxgmm.GMMError, match=r"\(units, periods\)"):
        model.fit(FRAME, {"lag(y)": 0.0, "x": 0.0, "c": 0.0})


@pytest.mark.slow
@pytest.mark.optimised
def test_in_a_study_windmeijers_intervals_cover_and_hansens_test_holds_its_size():
    def simulate(key, b):
        shocks = jax.random.normal(key, (7, 2000))
        y = [shocks[0] / (1 - b["lag(y)"]) + shocks[1] / jnp.sqrt(1 - b["lag(y)"] ** 2)]
        for shock in shocks[2:]:
            y.append(b["lag(y)"] * y[-1] + shocks[0] + shock)
        return {"y": jnp.stack(y, 1)}

    g = models.panel_moments("y ~ lag(y)", gmm={"y": (2, None)}, system=True)
    truth = {"Intercept": 0.0, "lag(y)": 0.4}
    study = jaxgmm.GMM(g, vcov="windmeijer").monte_carlo(simulate, truth, replications=2000, seed=0)
    z = (study.params["lag(y)"] - 0.4) / study.std_errors["lag(y)"]
    rates = [(np.abs(z) > 1.96).mean(), (study.j_stat > stats.chi2.isf(0.05, 13)).mean()]
    print(rates)
    assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 2000))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, swept({**SYSTEM, "method": "one-step"})], ids=str)
def test_the_ar_test_holds_its_size_on_panels_with_gaps(options):
    fits = (fit(panel(200, seed=seed), **options) for seed in range(1000))
    first, second = np.transpose([[f.ar_test(m).pvalue < 0.05 for m in (1, 2)] for f in fits])
    print(second.mean())
    assert first.all()
    assert second.mean() == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000))
