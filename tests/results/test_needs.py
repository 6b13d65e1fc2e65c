"""Every fit is one class of methods that declare their needs."""

import inspect
import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import Fit, models
from tests.docs.test_reference import descendants
from tests.storage import examples
from tools import offers


@cache
def fits():
    y, x, z, v = np.random.default_rng(0).normal(size=(4, 200))
    d = {"y": y, "x": x + z + v, "z": z, "v": v}
    economy = jaxgmm.datasets.us_consumption()
    return [
        jaxgmm.iv("y ~ [x ~ z + v]", d),
        jaxgmm.minimum_distance(lambda b: b[jnp.array([0, 1, 1])], [1.0, 3, 4], np.eye(3), [0, 0]),
        models.maximum_likelihood(lambda w, b: -((w["y"] - b[0] - b[1] * w["x"]) ** 2), d, [0, 0]),
        models.nonlinear_regression(lambda w, b: b[0] + b[1] * w["x"], d, [0, 0], outcome="y"),
        models.asset_pricing(
            models.power_utility("growth"),
            economy,
            returns="tbill",
            instruments=["growth", "tbill"],
        ),
        models.match_moments(
            lambda rng, b: rng.normal(b[1], b[0], 200),
            lambda w: [w.mean(), w.std(), np.abs(w).mean()],
            y,
            [1.0, 0.1],
            draws=2,
            seed=0,
            black_box=True,
        ),
    ]


def test_restrict_keeps_the_class_and_the_result_can_be_stored():
    for fit in fits():
        null = {0: fit._values[0] + fit._std_errors[0] / 2}
        held = fit.restrict(null)
        assert type(held) is type(fit)
        rise = held.j_test.statistic - fit.j_test.statistic
        assert rise == pytest.approx(fit.dm(null).statistic, rel=1e-4)
        assert str(pickle.loads(pickle.dumps(held))) == str(held)


def test_a_restricted_score_is_not_passed_off_as_the_constrained_optimum():
    likelihood, squares = (fit.restrict({0: 0.1}) for fit in fits()[2:4])
    assert np.isnan(likelihood.log_likelihood)
    for fit in likelihood, squares:
        with pytest.raises(jaxgmm.OptionError, match="after restrict"):
            fit.classical()


def test_a_restricted_equation_has_the_tests_of_one_fitted_under_the_constraint():
    y, x, z, v = np.random.default_rng(1).normal(size=(4, 200))
    arguments, null = ("y ~ [x ~ z + v]", {"y": y + x, "x": x + z + v, "z": z, "v": v}), {0: 0.0}
    held, direct = jaxgmm.iv(*arguments).restrict(null), jaxgmm.iv(*arguments, constraint=null)
    assert held.endogeneity_test().statistic == pytest.approx(direct.endogeneity_test().statistic)
    assert str(held.first_stage()) == str(direct.first_stage())


def test_every_fit_can_be_inspected_with_its_data_or_without():
    stored = pickle.loads((examples.SAMPLES / "results_3.pickle").read_bytes())
    with pytest.warns(jaxgmm.ConvergenceWarning):
        failed = jaxgmm.GMM(lambda w, b: jnp.exp(-b) + 1 + w**2).fit(np.arange(9.0), 0.0)
    for fit in (*fits(), failed, *(each for each in stored.values() if isinstance(each, Fit))):
        assert "params" in dict(inspect.getmembers(fit))
        assert not hasattr(fit, "multipliers")
    with pytest.raises(jaxgmm.OptionError, match="one start"):
        _ = failed.local_minima


def test_the_manual_s_table_is_current_and_has_every_family_that_lacks_something():
    assert offers.PAGE.read_text() == offers.refreshed(), "Run python tools/offers.py"
    assert offers.table() in offers.PAGE.read_text()
    lacking = {cls for cls in descendants(Fit) if {"_lacks", "_stacks_for"} & set(vars(cls))}
    assert lacking == set(offers.FAMILIES.values())
