import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgmm
from tests.inference import designs
from tests.inference.designs import DATA, START, N, fitted, flat
from tests.replication import designs as nonlinear

NULL = {"slope": 0.4, "const": 1.0}
SLOPE, VALUES = np.array([[0.0, 1, 0], [1, 0, 0]]), np.array([0.4, 1.0])


def every_form(fit, h):
    return [test(h, form=form) for test in (fit.wald, fit.lm) for form in (1, 2, 3)] + [fit.dm(h)]


def test_wald_lm_and_dm_are_equal_in_a_linear_model_with_unadjusted_errors():
    weight = designs.second_weight()
    under_null, _ = designs.restricted(weight, SLOPE, VALUES)
    rise = designs.criterion(under_null, weight) - designs.criterion(
        designs.minimiser(weight), weight
    )
    for test in every_form(fitted(vcov="unadjusted"), NULL):
        assert test.df == 2
        assert_allclose([test.statistic, test.pvalue], [rise, stats.chi2.sf(rise, 2)], rtol=1e-8)


def test_a_restricted_fit_has_the_estimate_multipliers_and_covariances_of_the_bordered_system():
    fit, weight = fitted(vcov="unadjusted"), designs.second_weight()
    restricted = fit.restrict(NULL)
    params, multipliers = designs.restricted(weight, SLOPE, VALUES)
    gain = fit.cov @ SLOPE.T @ inv(SLOPE @ fit.cov @ SLOPE.T)
    assert_allclose(flat(restricted.params), params, rtol=1e-9)
    assert_allclose(restricted.cov, fit.cov - gain @ SLOPE @ fit.cov, atol=1e-14)
    assert restricted.std_errors["slope"] == 0
    at_zero = fit.restrict({"slope": 0, "const": 0}).params
    assert at_zero["slope"] == at_zero["const"] == 0
    assert restricted.multipliers.names == ["slope", "const"]
    assert_allclose(flat(restricted.multipliers.params), multipliers, rtol=1e-8)
    assert_allclose(restricted.multipliers.cov, inv(SLOPE @ fit.cov @ SLOPE.T) / N**2, rtol=1e-8)
    assert restricted.j_test.df == 4
    assert_allclose(restricted.j_test.statistic - fit.j_test.statistic, fit.dm(NULL).statistic)
    assert_allclose(restricted.lm().statistic, fit.lm(NULL).statistic)


def test_after_one_step_wald_takes_the_sandwich_at_the_estimate_and_lm_under_the_null():
    fit, weight = fitted(method="one-step"), designs.first_weight()
    free, (under_null, _) = designs.minimiser(weight), designs.restricted(weight, SLOPE, VALUES)
    gap, influence = SLOPE @ free - VALUES, SLOPE @ designs.sensitivity(weight)
    for test, at in ((fit.wald, free), (fit.lm, under_null)):
        expected = N * gap @ inv(influence @ designs.omega(at) @ influence.T) @ gap
        assert_allclose([test(NULL, form=form).statistic for form in (1, 2)], expected, rtol=1e-8)


def test_forms_that_need_an_efficient_weight_are_refused_after_one_step():
    fit = fitted(method="one-step")
    for call in (
        lambda: fit.dm(NULL),
        lambda: fit.wald(NULL, form=3),
        lambda: fit.lm(NULL, form=3),
    ):
        with pytest.raises(jaxgmm.OptionError, match="only under an efficient weight"):
            call()
    with pytest.raises(jaxgmm.OptionError, match="1, 2 or 3"):
        fit.wald(NULL, form=4)
    with pytest.raises(jaxgmm.OptionError, match="no constraint"):
        fit.lm()


def test_dm_does_not_depend_on_how_the_null_is_written_and_wald_does():
    fit, weight = fitted(vcov="unadjusted"), designs.second_weight()
    forms = [lambda b: b["slope"] * b["control"] - 0.3, lambda b: b["slope"] - 0.3 / b["control"]]
    least = optimize.minimize(
        lambda p: designs.criterion(np.array([p[0], p[1], 0.3 / p[1]]), weight), [1, 0.6]
    ).fun
    assert_allclose([fit.dm(h).statistic for h in forms], least - fit.j_test.statistic, rtol=1e-7)
    assert fit.wald(forms[0]).statistic > 1.5 * fit.wald(forms[1]).statistic


def test_lm_3_is_n_r_squared_in_homoskedastic_nonlinear_iv_with_no_unrestricted_fit():
    x, z = DATA["x"], DATA["z"]
    y = np.exp(x @ [0.2, 0.3, 0.1]) + np.random.default_rng(1).normal(size=N)
    g = jaxgmm.instrumented(lambda w, b: w["y"] - jnp.exp(w["x"] @ b), lambda w: w["z"])
    model = jaxgmm.GMM(g, covariance=jaxgmm.Homoskedastic(), constraint={"b[2]": 0})
    fit = model.fit({"y": y, "x": x, "z": z}, np.zeros(3))
    mean = np.exp(x @ fit.params)
    projected = z @ np.linalg.lstsq(z, mean[:, None] * x)[0]
    auxiliary = sm.OLS(y - mean, projected).fit()
    r_squared = 1 - auxiliary.ssr / auxiliary.uncentered_tss
    assert_allclose(fit.lm(form=3).statistic, N * r_squared, rtol=1e-6)


def test_j_is_dm_in_the_model_with_a_free_intercept_for_each_extra_moment():
    def widened(w, b):
        return designs.g(w, b) - jnp.append(jnp.zeros(3), b["shift"])

    wide = jaxgmm.GMM(widened).fit(DATA, {**START, "shift": np.zeros(2)})
    test, weight = wide.dm({"shift": 0}), wide.weight
    assert test.df == fitted(vcov="unadjusted").j_test.df
    assert_allclose(test.statistic, designs.criterion(designs.minimiser(weight), weight))


def test_the_delta_method_uses_the_exact_gradient_and_keeps_the_shape_of_f():
    fit = fitted(vcov="unadjusted")
    a, b, _ = flat(fit.params)
    found = fit.delta(lambda p: {"ratio": p["const"] / p["slope"], "growth": jnp.exp(p["slope"])})
    gradient = np.array([[1 / b, -a / b**2, 0], [0, np.exp(b), 0]])
    assert found.names == ["ratio", "growth"]
    assert_allclose(found.cov, gradient @ fit.cov @ gradient.T)
    reach = 1.6448536269514722 * found.std_errors["ratio"]
    assert_allclose(found.conf_int(0.9).loc["ratio"], [a / b - reach, a / b + reach])
    assert_allclose(found.wald({"ratio": 2}).statistic, (a / b - 2) ** 2 / found.cov[0, 0])
    with pytest.raises(jaxgmm.MomentError, match="not finite"):
        fit.delta(lambda p: jnp.log(-p["slope"]))


def twice(second):
    return lambda b: {"one": b["slope"] - 0.5, "other": b["const"] - 1, "again": second(b)}


@pytest.mark.parametrize(
    ("second", "fault"),
    [
        (lambda b: 2 * b["slope"] - 1, "redundant"),
        (lambda b: (b["slope"] - 0.5) * b["control"], "redundant"),
        (lambda b: b["slope"] - 0.7, "contradictory"),
    ],
)
def test_dependent_restrictions_are_named(second, fault):
    fit = fitted(vcov="unadjusted")
    for call in (fit.wald, fit.lm, fit.dm, fit.restrict, fit.s_test):
        with pytest.raises(jaxgmm.OptionError, match=f'"one" and "again" are {fault}'):
            call(twice(second))


@pytest.mark.parametrize(
    ("second", "fault"),
    [
        (lambda b: b["slope"] - 0.7, "contradictory"),
        pytest.param(
            lambda b: (b["slope"] - 0.5) * b["control"], "redundant", marks=pytest.mark.slow
        ),
    ],
)
def test_a_dependent_constraint_is_named(second, fault):
    model = jaxgmm.GMM(designs.g, constraint=twice(second))
    with pytest.raises(jaxgmm.OptionError, match=f'"one" and "again" are {fault}'):
        model.fit(DATA, START | {"control": 0.1})


def test_a_null_that_repeats_the_constraint_is_named_and_a_new_one_adds_to_it():
    fit = fitted(vcov="unadjusted")
    restricted = fit.restrict(NULL)
    with pytest.raises(jaxgmm.OptionError, match=r'"slope \(constraint\)" and "slope" are contra'):
        restricted.wald({"slope": 0})
    both = fit.wald({**NULL, "control": 0}).statistic - fit.wald(NULL).statistic
    tests = [restricted.wald({"control": 0}), restricted.lm({"control": 0}, form=1)]
    assert_allclose([test.statistic for test in tests], both, rtol=1e-8)


def test_local_power_is_that_of_the_normal_test_and_the_sample_size_is_the_least_that_reaches_it():
    fit = fitted(vcov="unadjusted")
    shifts = np.array([0.0, 0.1, -0.2]) / fit.std_errors["slope"]
    critical = stats.norm.isf(0.025)
    expected = stats.norm.sf(critical - shifts) + stats.norm.sf(critical + shifts)
    assert_allclose(fit.local_power({"slope": 0}, [0, 0.1, -0.2]).power, expected)

    planned = fit.local_power(NULL, [0.05, -0.02])
    assert_allclose(
        planned.noncentrality,
        fit.wald(
            {"slope": fit.params["slope"] - 0.05, "const": fit.params["const"] + 0.02}
        ).statistic,
    )
    n = planned.sample_size(0.9)
    below, at = (fit.local_power(NULL, [0.05, -0.02], n_obs=rows).power for rows in (n - 1, n))
    assert below < 0.9 <= at
    with pytest.raises(jaxgmm.OptionError, match='"slope" and "const"'):
        fit.local_power(NULL, 0.1)
    with pytest.raises(jaxgmm.OptionError, match="departure of zero"):
        fit.local_power({"slope": 0}, 0).sample_size()


@pytest.mark.slow
def test_a_null_that_pushes_another_parameter_to_its_bound_warns_and_one_outside_is_refused():
    fit = jaxgmm.GMM(designs.g, bounds={"slope": (0.0, 0.6)}).fit(DATA, START | {"slope": 0.3})
    with pytest.warns(jaxgmm.InferenceWarning, match='"slope" is at a bound'):
        fit.dm(lambda b: b["slope"] + b["const"] - 3)
    with pytest.raises(jaxgmm.OptionError, match="within the bounds"):
        fit.dm({"slope": 2})


@pytest.mark.slow
def test_minimum_distance_under_its_default_weight_has_every_form():
    cov = np.diag([0.1, 0.2, 0.3])
    fit = jaxgmm.minimum_distance(lambda b: b[0] * np.ones(3), [1.0, 1.4, 0.5], cov, [0.0])
    precision = 1 / np.diag(cov)
    expected = (precision @ [1.0, 1.4, 0.5]) ** 2 / precision.sum()
    tests = [*every_form(fit, {"b": 0}), fit.k_test({"b": 0})]
    assert_allclose([test.statistic for test in tests], expected)


@pytest.mark.usefixtures("each_form")
@pytest.mark.parametrize("bounds", [None, {"slope": (0.4, 9)}, {"const": (None, 0.9)}])
def test_a_null_of_values_gives_what_the_same_null_as_a_function_does(bounds):
    start = START | {"slope": 0.5, "const": 0.0}
    with warnings.catch_warnings(action="ignore", category=jaxgmm.InferenceWarning):
        fit = jaxgmm.GMM(designs.g, bounds=bounds).fit(DATA, start)
        ours, theirs = fit.restrict({"slope": 0.4}), fit.restrict(lambda b: b["slope"] - 0.4)
    assert (ours.params["slope"], ours.std_errors["slope"]) == (0.4, 0)
    assert_allclose(flat(ours.params), flat(theirs.params), rtol=1e-9)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("lower", [0.498, 0.0])
def test_a_curved_constraint_ends_on_a_bound_and_does_not_stall_beside_it(lower):
    def h(b):
        return b["level"] * (b["slope"] + 0.498 - lower) - 0.5

    def g(w, b):
        return nonlinear.g(w, b | {"slope": b["slope"] + 0.498 - lower})

    model = jaxgmm.GMM(g, constraint=h, bounds={"slope": (lower, lower + 0.02)})
    with warnings.catch_warnings(action="ignore", category=jaxgmm.InferenceWarning):
        fit = model.fit(nonlinear.dataset(), {"slope": lower + 0.01, "level": 1.0})
        draws = fit.bootstrap(400, seed=0)
    assert draws.n_failed == 0
    assert (draws.params["slope"] == lower).sum() > 20
    assert_allclose(h(draws.params), 0, atol=1e-12)


def test_a_null_may_miss_a_bound_by_rounding():
    fit = jaxgmm.GMM(designs.g, bounds={"slope": (0.1 + 0.2, 9)}).fit(DATA, START | {"slope": 1})
    with pytest.warns(jaxgmm.InferenceWarning, match="at a bound"):
        test = fit.dm({"slope": 0.3})
    assert test.statistic == pytest.approx(fitted().dm({"slope": 0.3}).statistic)
