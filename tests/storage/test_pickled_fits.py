import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from tests.inference.designs import fitted
from tests.storage.examples import SAMPLES


def test_a_pickled_fit_prints_and_tests_as_before_though_g_holds_a_lambda():
    fit = fitted(vcov="unadjusted")
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert str(loaded) == str(fit)
    assert loaded.params == fit.params
    assert loaded.wald({"slope": 0}) == fit.wald({"slope": 0})
    assert loaded.delta(lambda b: b["slope"] ** 2).cov == fit.delta(lambda b: b["slope"] ** 2).cov
    assert_allclose(loaded.weight, fit.weight, rtol=0)
    for call in (loaded.lm, loaded.dm, loaded.restrict, loaded.s_test, loaded.c_test):
        with pytest.raises(jaxgmm.OptionError, match="pickled fit does not keep"):
            call({"slope": 0})
    with pytest.raises(jaxgmm.OptionError, match="pickled fit does not keep"):
        loaded.bootstrap(9, seed=0)


def test_a_pickled_constrained_fit_refuses_to_test_its_own_constraint():
    loaded = pickle.loads(
        pickle.dumps(fitted(vcov="unadjusted").restrict(lambda b: b["slope"] + b["const"] - 1.5))
    )
    with pytest.raises(jaxgmm.OptionError, match="singular covariance"):
        loaded.wald(lambda b: b["slope"] + b["const"] - 1)


def test_a_pickle_of_format_1_still_loads():
    """It is the mean of 1, 2, 3 and 6, with a missing value dropped after the first."""
    fit = pickle.loads((SAMPLES / "fit_format_1.pickle").read_bytes())
    assert fit.converged
    assert fit.rows_used.tolist() == [True, False, True, True, True]
    assert_allclose([fit.params["mean"], fit.cov[0, 0]], [3, 3.5 / 4])
    assert_allclose(fit.wald({"mean": 0}).statistic, 9 / (3.5 / 4))
    assert "Rows dropped: 1 of 5" in str(fit)


def test_a_copy_keeps_the_model_and_other_results_pickle():
    fit = fitted(vcov="unadjusted")
    assert copy.deepcopy(fit).c_test([4]) == fit.c_test([4])
    for result in (fit.j_test, fit.delta(lambda b: b["slope"]), fit.local_power({"slope": 0}, 0.1)):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_fit_that_did_not_converge_refuses_inference_and_pickles_with_its_warning():
    with pytest.warns(jaxgmm.ConvergenceWarning):
        fit = jaxgmm.GMM(lambda w, b: w + jnp.exp(b)).fit(np.arange(1.0, 9), [0.0])
    tests = [fit.wald, fit.lm, fit.dm, fit.restrict, fit.s_test, fit.k_test, fit.c_test]
    for call in (*tests, fit.delta, fit.moment_test, fit.confidence_set):
        with pytest.raises(jaxgmm.OptionError, match="did not converge"):
            call({"b": 0})
    assert "NOT CONVERGED" in str(pickle.loads(pickle.dumps(fit)))
