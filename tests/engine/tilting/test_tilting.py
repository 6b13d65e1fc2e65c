"""Empirical likelihood and exponential tilting, against R, closed forms and identities."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Status
from tests import references
from tests.marks import swept
from tests.modes import assert_modes_agree, in_blocks

both = pytest.mark.parametrize("method", ["el", "et"])
FORMULAS = {
    "mroz": "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]",
    "card": "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]",
}


def exponential(w, b):
    return jnp.array([w["x"] - b[0], w["x"] ** 2 - 2 * b[0] ** 2, w["z"] * (w["x"] - b[0])])


def draws(n=120, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.exponential(2, n), "z": rng.normal(size=n)})
    return frame.assign(firm=rng.integers(0, n // 3, n), w=rng.uniform(0.5, 2, n))


def rows_at(frame, b):
    return np.asarray(exponential({name: frame[name].values for name in "xz"}, [b])).T


def ratio_of(method, terms):
    """2P by SciPy's own maximiser."""

    def less_height(multipliers):
        v = terms @ multipliers
        if method == "et":
            return np.expm1(v).sum()
        return -np.log1p(-v).sum() if v.max() < 1 else 1e10

    start, tight = np.zeros(terms.shape[1]), {"xatol": 1e-9, "fatol": 1e-13}
    return -2 * optimize.minimize(less_height, start, method="Nelder-Mead", options=tight).fun


def least_ratio(method, terms_at, near):
    found = optimize.minimize_scalar(lambda b: ratio_of(method, terms_at(b)), (near, near + 0.01))
    return found.x, found.fun


@references.needs_references
@both
@pytest.mark.parametrize("name", FORMULAS)
def test_the_fits_of_r_s_gel_match(name, method, each_form):
    case = references.case_named(f"{name}_{method}")
    fit = jaxgmm.iv(FORMULAS[name], references.table(case["data"]), method=method, missing="drop")
    frame = fit.to_frame().rename({"Intercept": "const"}).loc[case["params"]]
    order = case["spec"].partition("z = (")[2].rstrip(").").replace("const", "Intercept").split()
    p, tests = fit.probabilities, fit.j_tests
    ours = {
        "params": frame.estimate,
        "se_implied": frame.std_error,
        "multipliers": fit.moment_multipliers.to_frame().estimate[order],
        "LR": fit.j_test.statistic,
        "df": fit.j_test.df,
        "LM_implied": tests["LM"].statistic,
        "J_implied": tests["J"].statistic,
        "prob_first5": p[:5],
        "prob_min": p.min(),
        "prob_max": p.max(),
        "prob_argmin": p.argmin(),
    }
    references.assert_as_stated(case, ours)


@both
def test_a_nonlinear_fit_and_its_ratio_test_are_those_of_a_direct_search(method):
    frame = draws()
    fit = GMM(exponential, method=method).fit(frame, [1.0])
    b, ratio = least_ratio(method, lambda b: rows_at(frame, b), 2.0)
    np.testing.assert_allclose([fit.params[0], fit.j_test.statistic], [b, ratio], rtol=1e-6)
    assert fit.criterion == fit.j_tests["LR"].statistic == fit.j_test.statistic
    rise = ratio_of(method, rows_at(frame, 2.4)) - ratio
    assert fit.dm({0: 2.4}).statistic == pytest.approx(rise, rel=1e-7)
    _, trusted = least_ratio(method, lambda b: rows_at(frame, b)[:, :2], 2.0)
    assert fit.c_test([2]).statistic == pytest.approx(ratio - trusted, rel=1e-6)


@both
@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), Cluster("firm"), HAC(4), HAC()], ids=repr)
def test_the_moments_hold_under_the_probabilities_in_the_order_of_the_data(method, covariance):
    frame = draws().assign(t=np.random.default_rng(1).permutation(120))
    frame.loc[[5, 60], "x"] = np.nan
    model = GMM(exponential, method=method, covariance=covariance)
    fit = model.fit(frame, [1.0], missing="drop", weights="w", time="t")
    p = fit.probabilities
    assert p.min() > 0
    assert p.sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(p @ rows_at(frame[fit.rows_used], fit.params[0]), 0, atol=1e-12)


@both
def test_clusters_are_the_rows_of_their_sums(method):
    frame = draws()
    fit = GMM(exponential, method=method, covariance=Cluster("firm")).fit(frame, [1.0])
    sums = frame.assign(one=1.0, xx=frame.x**2, zx=frame.z * frame.x).groupby("firm").sum()

    def summed(w, b):
        b, one = b[0], w["one"]
        return jnp.array([w["x"] - one * b, w["xx"] - 2 * one * b**2, w["zx"] - w["z"] * b])

    twin = GMM(summed, method=method).fit(sums, [1.0])
    np.testing.assert_allclose(fit.to_frame(), twin.to_frame(), rtol=1e-6)
    assert fit.j_test.statistic == pytest.approx(twin.j_test.statistic, rel=1e-9)


@both
def test_hac_takes_moving_sums_and_divides_the_ratio_by_their_length(method):
    frame = draws()
    fit = GMM(exponential, method=method, covariance=HAC(3)).fit(frame, [1.0])

    def sums(b):
        return np.transpose([np.convolve(each, np.ones(4)) for each in rows_at(frame, b).T])

    b, ratio = least_ratio(method, sums, 2.0)
    np.testing.assert_allclose([fit.params[0], fit.j_test.statistic], [b, ratio / 4], rtol=1e-6)
    assert "moving sums of 4 period(s)" in str(fit)


@both
@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), Cluster("firm"), HAC(3)], ids=repr)
def test_an_exactly_identified_fit_is_that_of_gmm(method, covariance):
    fits = [
        jaxgmm.iv("x ~ z", draws(), method=each, covariance=covariance)
        for each in (method, "two-step")
    ]
    np.testing.assert_allclose(fits[0].to_frame(), fits[1].to_frame(), rtol=1e-9)
    np.testing.assert_allclose(fits[0].probabilities, 1 / 120, rtol=1e-9)


def test_the_ratio_of_a_share_is_the_binomial_one_and_is_infinite_outside_the_hull():
    fit = GMM(lambda w, b: w - b[0], method="el").fit(np.repeat([0.0, 1.0], [30, 10]), [0.5])
    for share in (1e-6, 0.1, 0.5, 0.999):
        ratio = 2 * (10 * np.log(0.25 / share) + 30 * np.log(0.75 / (1 - share)))
        assert fit.dm({0: share}).statistic == pytest.approx(ratio, rel=1e-9)
    for impossible in (0.0, 1.5):
        assert (fit.dm({0: impossible}).statistic, fit.dm({0: impossible}).pvalue) == (np.inf, 0)
    with pytest.raises(jaxgmm.OptionError, match="convex hull"):
        fit.lm({0: 1.5})


def common_mean(w, b):
    return w - b[0]


@both
def test_the_solver_finds_the_hull_from_a_start_outside_it(method, each_form):
    """The two columns share a mean only in a narrow range, far from the estimate of GMM."""
    rng = np.random.default_rng(3)
    data = rng.normal(size=(40, 2)) * 0.1 + [0, 1]
    data[:3] = [[3.0, 2.9], [3.4, 3.2], [3.3, 3.6]]
    start = GMM(common_mean).fit(data, [0.0]).params[0]
    hull = optimize.linprog(np.zeros(40), A_eq=np.c_[data, np.ones(40)].T, b_eq=[start, start, 1])
    assert not hull.success
    fit = GMM(common_mean, method=method).fit(data, [0.0])
    assert fit.converged
    np.testing.assert_allclose(fit.probabilities @ data, fit.params[0], rtol=1e-10)
    nearby = [fit.dm({0: fit.params[0] + step}).statistic for step in (-1e-3, 1e-3)]
    assert min(nearby) > 0


@both
@pytest.mark.parametrize("touching", [False, True])
def test_a_hull_that_never_holds_zero_has_its_status(method, touching, each_form):
    data = np.random.default_rng(0).uniform(size=(50, 2)) + np.array([0, 2])
    if touching:
        data[:20, 1] = data[:20, 0]
    with pytest.warns(jaxgmm.ConvergenceWarning, match="outside the convex hull"):
        fit = GMM(common_mean, method=method).fit(data, [0.0])
    assert fit.status == Status.OUTSIDE_CONVEX_HULL
    assert np.isnan([*fit.std_errors, fit.j_test.statistic]).all()
    with pytest.raises(jaxgmm.OptionError, match="did not converge"):
        _ = fit.probabilities


@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), Cluster("firm"), HAC()], ids=repr)
@pytest.mark.parametrize("form", ["blocks", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_forms_agree(covariance, form):
    model, questions = (
        GMM(exponential, method="el", covariance=covariance),
        [
            lambda fit: fit.dm({0: 2.2}),
            lambda fit: fit.lm({0: 2.2}),
            lambda fit: fit.c_test([2]),
        ],
    )
    other = {"other": lambda: in_blocks(200)} if form == "blocks" else {}
    assert_modes_agree(lambda: model.fit(draws(), [1.0]), questions, **other)


@pytest.mark.slow
@both
def test_the_derivative_in_the_data_is_that_of_differences(method):
    frame, model = draws(), GMM(exponential, method=method)

    @jax.jit
    def figures(t):
        found = model.estimate(
            {"x": frame.x.values + t * frame.w.values, "z": frame.z.values}, [2.0]
        )
        return jnp.array([found.params[0], found.std_errors[0], found.j_stat])

    by_differences = (figures(1e-4) - figures(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacrev(figures)(0.0), by_differences, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_gives_each_data_set_its_own_status():
    data = np.random.default_rng(0).uniform(size=(3, 50, 2))
    data[1, :, 1] += 2
    model = GMM(common_mean, method="et")
    batch = model.fit_many(data, [0.0], batch_size=3)
    assert list(batch.status) == [0, Status.OUTSIDE_CONVEX_HULL, 0]
    assert batch.params[2] == pytest.approx(model.fit(data[2], [0.0]).params, rel=1e-7)


def test_moments_that_jump_can_be_tilted():
    data = np.random.default_rng(0).normal(1, 1, 2000)

    def g(w, b):
        return jnp.array([w - b[0], (w < b[0]) - 0.5])

    fit, twin = (GMM(g, method=each, smooth=False).fit(data, [0.0]) for each in ("el", "cue"))
    assert abs(fit.params[0] - twin.params[0]) < 0.1 * twin.std_errors[0]
    assert fit.std_errors[0] == pytest.approx(2000**-0.5, rel=0.1)


@pytest.mark.slow
@both
@pytest.mark.parametrize("rho", [0.0, swept(0.4)])
@pytest.mark.optimised
def test_the_likelihood_ratios_hold_their_size(method, rho):
    def simulate(key, b):
        shocks = jax.random.normal(key, (1000, 2))
        return b[0] + jax.lax.scan(lambda x, e: (rho * x + e,) * 2, shocks[0], shocks)[1]

    model = GMM(common_mean, method=method, covariance=HAC(14) if rho else jaxgmm.Robust())
    study = model.monte_carlo(
        simulate, [1.0], replications=2000, seed=0, statistics=lambda fit: fit.dm({0: 1.0}).pvalue
    )
    assert study.n_failed == 0
    # Bartlett's kernel leaves out 6% of this variance, which raises the size to 5.8%.
    size = 0.058 if rho else 0.05
    for pvalues in stats.chi2.sf(study.j_stat, 1), study.statistics["statistic"]:
        assert abs((pvalues < 0.05).mean() - size) < 3 * np.sqrt(size * (1 - size) / 2000)


def test_a_pickle_keeps_the_probabilities_and_the_tests():
    fit = GMM(exponential, method="el").fit(draws(), [1.0])
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(loaded.probabilities, fit.probabilities)
    assert (loaded.j_tests, str(loaded)) == (fit.j_tests, str(fit))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"covariance": jaxgmm.Homoskedastic()}, "residuals apart|each independent row"),
        ({"covariance": Cluster(["firm", "z"])}, "Cluster of one way"),
        ({"covariance": HAC(2, kernel="parzen")}, "Bartlett"),
        ({"covariance": HAC(2, prewhiten=True)}, "no prewhitening"),
        ({"vcov": "windmeijer"}, "has none"),
        ({"vcov": "misspecified"}, "false model"),
    ],
)
def test_what_does_not_go_with_tilting_is_refused(options, reason):
    with pytest.raises(jaxgmm.OptionError, match=reason):
        jaxgmm.iv("x ~ z", draws(), method="el", **options)


@both
def test_a_fit_is_no_worse_than_its_start_though_an_outlier_carries_gmm_away(method, each_form):
    rng = np.random.default_rng(0)
    z, (u, v) = np.c_[np.ones(200), rng.normal(size=(200, 3))], rng.normal(size=(2, 200))
    x = z[:, 1:].sum(1) / 2 + v
    data = {"y": 1 + x / 2 + u + v / 2, "x": x, "z": z}
    data["y"][3] = 1e7

    def g(w, b):
        return (w["y"] - b[0] - b[1] * w["x"]) * w["z"]

    fit = GMM(g, method=method).fit(data, [1.0, 0.5])
    held = GMM(g, method=method, constraint={0: 1.0, 1: 0.5}).fit(data, [1.0, 0.5])
    assert fit.criterion < held.criterion
    assert np.abs(fit.params - [1, 0.5]).max() < 0.5


def test_a_null_beside_the_estimate_is_reached_in_a_narrow_hull_and_a_far_one_is_outside():
    rng = np.random.default_rng(1)
    z, v = rng.normal(size=(60, 30, 15)), rng.normal(size=(60, 30))
    z[:, :, 0] = 1
    x = 0.3 * z[:, :, 1:].sum(2) + v
    data = {"y": (x + 0.5 * v + rng.normal(size=(60, 30)))[14], "x": x[14], "z": z[14]}
    model = GMM(lambda w, b: (w["y"] - b[0] - b[1] * w["x"]) * w["z"], method="el")
    fit = model.fit(data, [0.0, 1.0])
    # From a grid over the intercept, with a separate solver for the multipliers.
    assert fit.dm({1: 1.0}).statistic == pytest.approx(0.867, abs=1e-3)
    assert fit.dm({1: 50.0}).statistic == np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
def test_draws_outside_the_hull_count_as_infinite_ratios():
    model = GMM(common_mean, method="el")
    fit = model.fit(np.random.default_rng(2).normal(size=(7, 3)), [0.0])
    found = fit.bootstrap(100, seed=0)
    outside = (found.status == Status.OUTSIDE_CONVEX_HULL).sum()
    larger = (found.j_stat >= fit.criterion).sum() + outside
    assert outside > 5
    assert found.j_test.pvalue == (1 + larger) / (1 + found.converged.sum() + outside)
    study = model.monte_carlo(
        lambda key, b: b[0] + jax.random.normal(key, (7, 3)), [0.0], replications=100, seed=0
    )
    assert set(study.status) == {Status.CONVERGED, Status.OUTSIDE_CONVEX_HULL}
    rate = 1 - (study.j_stat < stats.chi2.isf(0.05, 2)).mean()
    assert study.summary().to_frame().value["J test: rejection"] == pytest.approx(rate)


def test_no_more_clusters_than_moments_are_too_few():
    with pytest.raises(jaxgmm.DataError, match=r"3 clusters for 3 moments.*at least 4"):
        GMM(exponential, method="el", covariance=Cluster(np.arange(120) % 3)).fit(draws(), [1.0])
