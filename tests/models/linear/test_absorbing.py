import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import HAC, Cluster, DataError, Homoskedastic, IdentificationError, Robust
from jaxgmm.models.linear import effects
from tests.models.linear.designs import cross_section

FORMULA, SLOPES = "y ~ x + region + [d ~ z1 + z2]", ["x", "region[T.north]", "region[T.west]", "d"]
SETS = ["firm", "year", "job"]
FRAME = cross_section(600).assign(year=np.arange(600) % 7, job=np.arange(600) % 11)
FRAME["y"] += np.sin(FRAME.firm) + FRAME.year - FRAME.job
FRAME["state"] = FRAME.firm // 2


def with_dummies(sets, frame=FRAME, **options):
    return jaxgmm.iv(FORMULA + "".join(f" + C({name})" for name in sets), frame, **options)


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": Homoskedastic()},
        {"covariance": Robust(), "method": "one-step"},
        {"covariance": HAC(3), "method": "one-step", "time": "index"},
        {"covariance": Cluster(np.arange(600) // 6), "method": "one-step"},
        {"covariance": Homoskedastic(), "method": "liml", "fuller": 4},
    ],
    ids=["classical", "robust", "HAC", "clusters", "Fuller"],
)
def test_absorbed_effects_give_what_their_dummies_give(options, count, weights):
    options = {**options, "weights": weights, "small_sample": True}
    ours = jaxgmm.iv(FORMULA, FRAME, absorb=SETS[:count], **options)
    dummies = with_dummies(SETS[:count], **options)
    assert ours.names == SLOPES
    assert_allclose(ours.to_frame(), dummies.to_frame().loc[SLOPES], rtol=1e-7)
    assert_allclose(ours.first_stage().to_frame(), dummies.first_stage().to_frame(), rtol=1e-6)
    ours = jaxgmm.iv(FORMULA, FRAME, absorb=SETS[:count], count_absorbed=False, **options)
    assert_allclose(ours.rank_test().statistic, dummies.rank_test().statistic)
    assert_allclose(ours.j_test.statistic, dummies.j_test.statistic)


def test_the_other_tests_give_what_dummies_give_under_homoskedasticity():
    def figures(fit):
        null = {"d": -0.9}
        tests = [fit.endogeneity_test(), fit.omitted_variables_test("w + z1"), fit.clr_test(null)]
        return [test.pvalue for test in (*tests, fit.s_test(null, reduced_form=True), fit.dm(null))]

    options = {"covariance": Homoskedastic(), "weights": "size"}
    ours = jaxgmm.iv(FORMULA, FRAME, absorb=SETS, count_absorbed=False, **options)
    assert_allclose(figures(ours), figures(with_dummies(SETS, **options)), rtol=1e-6)
    with pytest.raises(IdentificationError, match='absorb "state"'):
        ours.omitted_variables_test("state")


@pytest.mark.parametrize(("sets", "counted"), [(["firm"], 1), (["firm", "year"], 7), (SETS, 17)])
def test_effects_that_clusters_nest_cost_no_degrees_of_freedom(sets, counted):
    options = {"absorb": sets, "covariance": Cluster("state"), "method": "one-step"}
    plain = jaxgmm.iv(FORMULA, FRAME, count_absorbed=False, **options)
    small = jaxgmm.iv(FORMULA, FRAME, small_sample=True, **options)
    assert_allclose(small.cov, plain.cov * 13 / 12 * 599 / (600 - 4 - counted))
    assert "firm (25 levels, nested in the clusters)" in str(pickle.loads(pickle.dumps(small)))


def test_two_sets_that_fall_into_parts_lose_a_degree_of_freedom_for_each():
    frame = FRAME.assign(year=FRAME.year + 10 * (FRAME.firm % 3))
    rank = np.linalg.matrix_rank(pd.get_dummies(frame[["firm", "year"]].astype(str)))
    assert rank == 25 + 21 - 3
    assert f"{rank} degree(s)" in str(jaxgmm.iv(FORMULA, frame, absorb=["firm", "year"]))


def test_singletons_are_dropped_until_none_is_left_and_so_are_rows_with_no_label():
    frame = FRAME.astype({"firm": float})
    # Row 0 is alone in its firm. Without it row 1 is alone in its year, and then row 2 in its firm.
    frame.loc[:3, ["firm", "year"]] = [[90, 50], [91, 50], [91, 1], [np.nan, 1]]
    with pytest.raises(DataError, match='"firm" has 1'):
        jaxgmm.iv(FORMULA, frame, absorb=["firm", "year"])
    fit = jaxgmm.iv(FORMULA, frame, absorb=["firm", "year"], missing="drop")
    assert "Singletons dropped: 3" in str(fit)
    assert list(np.flatnonzero(~fit.rows_used)) == [0, 1, 2, 3]
    assert_allclose(fit.cov, jaxgmm.iv(FORMULA, frame[4:], absorb=["firm", "year"]).cov)


def test_cells_levels_of_the_index_and_text_serve_as_effects():
    cells = FRAME.assign(cell=FRAME.region + FRAME.year.astype(str))
    expected = jaxgmm.iv("y ~ x", cells, absorb="cell").to_frame()
    ours = jaxgmm.iv("y ~ 0 + x", FRAME.set_index("year"), absorb="region:year")
    assert_allclose(ours.to_frame(), expected)


def test_a_set_within_another_and_effects_far_above_the_noise_change_no_estimate():
    frame = FRAME.assign(y=FRAME.y + 1e6 * np.cos(FRAME.firm), x=FRAME.x + 1e5 * FRAME.year)
    ours = jaxgmm.iv(FORMULA, frame, absorb=["state", "firm", "year"], weights="size")
    expected = jaxgmm.iv(FORMULA, FRAME, absorb=["firm", "year"], weights="size")
    assert_allclose(ours.to_frame(), expected.to_frame(), rtol=1e-6, atol=1e-30)


def test_a_column_that_the_effects_absorb_is_named_or_dropped_on_request():
    frame = FRAME.assign(age=1e3 + FRAME.year + np.sin(FRAME.firm))
    for formula in ("y ~ x + age", "y ~ x + [d ~ z1 + age]", "age ~ x"):
        with pytest.raises(IdentificationError, match='absorb "age"'):
            jaxgmm.iv(formula, frame, absorb=["firm", "year"])
    fit = jaxgmm.iv("y ~ x + age", frame, absorb=["firm", "year"], drop_redundant=True)
    assert (fit.names, 'Redundant regressors: "age"' in str(fit)) == (["x"], True)


@pytest.mark.parametrize(
    ("formula", "absorb", "words"),
    [
        ("y ~ x", "firn", 'Did you mean "firm"'),
        ("y ~ x", "w", "Every row is alone"),
        ("y ~ 1", "firm", "Add a regressor"),
    ],
)
def test_bad_effects_are_refused(formula, absorb, words):
    with pytest.raises(jaxgmm.GMMError, match=words):
        jaxgmm.iv(formula, FRAME, absorb=absorb)


def chain(n_firms):
    """Each worker has four rows, and links one firm to the next."""
    rng, row = np.random.default_rng(0), np.arange(4 * n_firms)
    frame = pd.DataFrame({"worker": row // 4, "firm": (row + 2) // 4})
    frame["x"] = rng.normal(size=len(row)) + 0.1 * frame.firm
    frame["y"] = 2 * frame.x + rng.normal(size=len(row)) + np.sqrt(frame.firm) - frame.worker
    return frame


def test_it_converges_on_a_chain_of_firms_or_says_that_it_did_not(monkeypatch):
    frame, options = chain(3000), {"absorb": ["worker", "firm"], "covariance": Cluster("worker")}
    # The links form a tree, so the effects fit the mean of each pair of rows.
    pairs = frame[["y", "x"]].to_numpy().reshape(-1, 2, 2)
    y, x = (pairs[:, 0] - pairs[:, 1]).T
    assert_allclose(jaxgmm.iv("y ~ x", frame, **options).params["x"], x @ y / (x @ x), rtol=1e-10)
    monkeypatch.setattr(effects, "MAX_ITERATIONS", 100)
    with pytest.raises(DataError, match="did not converge"):
        jaxgmm.iv("y ~ x", frame, **options)


def test_the_errors_and_the_bootstrap_allow_for_short_groups():
    frame = cross_section(2000).assign(pair=np.arange(2000) // 2)
    right = jaxgmm.iv("y2 ~ w", frame, absorb="pair", covariance=Cluster("pair")).std_errors["w"]
    fit = jaxgmm.iv("y2 ~ w", frame, absorb="pair")
    assert fit.std_errors["w"] == pytest.approx(right, rel=1e-3)
    drawn = fit.bootstrap(1000, seed=0)
    assert drawn.std_dev["w"] == pytest.approx(right, rel=0.08)
    width = np.ptp(drawn.conf_int(method="symmetric-t"))
    assert width == pytest.approx(2 * 1.96 * right, rel=0.1)


@pytest.mark.parametrize("movers", [1, 100])
def test_effects_that_few_rows_keep_from_being_nested_widen_no_bootstrap(movers):
    frame = cross_section(2000).assign(worker=np.arange(2000) // 2, firm=np.arange(2000) // 20)
    frame.loc[: 20 * movers - 1 : 20, "firm"] += 1
    fit = jaxgmm.iv(
        "y2 ~ w", frame, absorb="worker", covariance=Cluster("firm"), count_absorbed=False
    )
    # Each mover's pair of rows is seen by halves, which takes half of its variance from Ω.
    expected = fit.std_errors["w"] / np.sqrt(1 - movers / 2000)
    assert fit.bootstrap(2000, seed=0).std_dev["w"] == pytest.approx(expected, rel=0.05)


def test_a_column_stored_as_float32_is_absorbed_in_spite_of_its_rounding():
    frame = FRAME.assign(
        sum=np.log((20 + 0.37 * FRAME.firm) * (1 + 0.02 * FRAME.year)).astype("f4")
    )
    with pytest.raises(IdentificationError, match='absorb "sum"'):
        jaxgmm.iv("y ~ x + sum", frame, absorb=["firm", "year"])


def test_a_restricted_fit_tells_of_the_effects_and_the_tests_of_residuals_are_refused():
    fit = jaxgmm.iv(FORMULA, FRAME, absorb="firm")
    assert "Absorbed: firm" in str(fit.restrict({"x": 2}))
    for test in (jaxgmm.models.normality_test, jaxgmm.models.heteroskedasticity_test):
        with pytest.raises(jaxgmm.OptionError, match="net of fixed effects"):
            test(fit)
