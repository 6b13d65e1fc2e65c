"""LIML, weak instruments and absorbed effects match ivreg2, weakivtest, ivmodels and pyfixest."""

import numpy as np
import pytest
from scipy import stats

import jaxgmm
from jaxgmm import Cluster, Homoskedastic
from tests import references
from tests.marks import swept
from tests.references import assert_as_stated, case_named, table

pytestmark = references.needs_references

CARD = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
GRILICHES = "lw ~ expr + tenure + rns + smsa + C(year) + "
FORMULAS = {
    "card": CARD,
    "card_weak_exact": "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2]",
    "mroz": "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]",
    "griliches": GRILICHES + "s + [iq ~ med + kww + age + mrt]",
    "griliches_weak_subvector": GRILICHES + "[s + iq ~ med + kww + age + mrt]",
}
CLASSICAL = {"covariance": Homoskedastic()}


def fitted(name, **options):
    formula = FORMULAS.get(name) or FORMULAS[name.partition("_")[0]]
    return jaxgmm.iv(formula, table(case_named(name)["data"]), missing="drop", **options)


def column(fit, case, key):
    return fit.to_frame().rename({"Intercept": "const"}).loc[case["params"], key]


@pytest.mark.parametrize(
    ("name", "fuller"),
    [
        ("card_liml", 0),
        ("card_fuller1", 1),
        ("card_fuller4", 4),
        ("mroz_liml", 0),
        ("mroz_fuller1", 1),
    ],
)
def test_liml_and_fuller_match(name, fuller):
    case, fit = case_named(name), fitted(name, method="liml", fuller=fuller)
    ours = {"kappa": fit.kappa, "params": column(fit, case, "estimate")}
    assert_as_stated(case, ours | {"se_robust": column(fit, case, "std_error")})
    for options in (CLASSICAL, {"vcov": "unadjusted"}):
        classical = fitted(name, method="liml", fuller=fuller, **options)
        assert_as_stated(case, {"se_iid": column(classical, case, "std_error")})


@pytest.mark.parametrize("name", ["card_identification", "mroz_identification"])
def test_the_tests_of_identification_match(name):
    fit, liml, shares = fitted(name), fitted(name, method="liml"), (0.05, 0.1, 0.2, 0.3)
    stages = [fit.first_stage(bias=bias).to_frame().loc["educ"] for bias in shares]
    ours = {
        "df": fit.rank_test().df,
        "kp_LM": fit.rank_test().statistic,
        "anderson_LM": fitted(name, **CLASSICAL).rank_test().statistic,
        "cragg_donald_F": stages[0].cragg_donald_f,
        "kp_wald_F": stages[0].kleibergen_paap_f,
        "effective_F": stages[0].effective_f,
        "effective_F_cv_2sls": [stage.critical_f for stage in stages],
        "effective_F_cv_liml": [liml.first_stage(bias=b).to_frame().critical_f for b in shares],
    }
    assert_as_stated(case_named(name), ours)
    simple = {
        str(bias): stage.simple_critical_f for bias, stage in zip(shares, stages, strict=True)
    }
    assert_as_stated(case_named(name), simple, "simplified_cv")


def test_ivreg2s_robust_anderson_rubin_is_a_wald_test_of_the_reduced_form():
    reduced = jaxgmm.iv(CARD.replace("[educ ~", "").strip("]"), table("card.csv"))
    statistic = reduced.wald({"nearc2": 0, "nearc4": 0}).statistic
    assert_as_stated(case_named("card_identification"), {"ar_robust_wald_chi2_at_0": statistic})


def classical_tests(fit, small, null):
    ar, exact = (each.s_test(null, reduced_form=True) for each in (fit, small))
    k, clr = fit.k_test(null, reduced_form=True), fit.clr_test(null)
    return {
        **{"AR_F": exact.statistic, "AR_p_chi2": ar.pvalue, "AR_p_F": exact.pvalue},
        **{"K": k.statistic, "K_p": k.pvalue, "CLR": clr.statistic, "CLR_p": clr.pvalue},
    }


@pytest.mark.parametrize("name", ["card_weak", "card_weak_exact", "griliches_weak"])
def test_the_classical_tests_and_their_sets_match(name):
    case, tested = case_named(name), "iq" if "griliches" in name else "educ"
    fit, small = (fitted(name, **CLASSICAL, small_sample=flag) for flag in (False, True))
    for value in case["precise"]["at"]:
        assert_as_stated(case, classical_tests(fit, small, {tested: float(value)}), "at", value)
    sets = {
        key: each.confidence_set(tested, test=test, reduced_form=True)
        for key, each, test in [
            ("AR_chi2", fit, "s"),
            ("AR_F", small, "s"),
            ("K", fit, "k"),
            ("CLR", fit, "clr"),
        ]
    }
    assert all(found.exact for found in sets.values())
    assert {key: found.n_pieces for key, found in sets.items()} == {
        key: len(pieces) for key, pieces in case["precise"]["sets"].items()
    }
    assert_as_stated(case, {key: found.pieces for key, found in sets.items()}, "sets")


def test_the_subvector_tests_match():
    name = "griliches_weak_subvector"
    fit, small = (fitted(name, **CLASSICAL, small_sample=flag) for flag in (False, True))
    assert_as_stated(case_named(name), classical_tests(fit, small, {"s": 0.15}))


@pytest.mark.parametrize(
    ("name", "absorb"), [("ab_iv_one_way", "firm"), ("ab_iv_two_way", ["firm", "year"])]
)
def test_absorbed_effects_match(name, absorb):
    def fit(method="one-step", **options):
        formula, frame = "n ~ k + ys + [w ~ lag(w) + lag(w, 2)]", references.employment()
        rows = {"unit": "firm", "time": "year", "missing": "drop"}
        options["count_absorbed"] = options.get("small_sample", False)
        return jaxgmm.iv(formula, frame, absorb=absorb, method=method, **rows, **options)

    case, by_firm, two_ways = case_named(name), Cluster("firm"), Cluster(["firm", "year"])
    choices = {
        "se_iid": CLASSICAL,
        "se_iid_dof": {**CLASSICAL, "small_sample": True},
        "se_robust": {},
        "se_robust_default": {"small_sample": True},
        "se_cluster": {"covariance": by_firm},
        "se_cluster_default": {"covariance": by_firm, "small_sample": True},
        "se_two_way_cluster": {"covariance": two_ways},
        "se_two_way_cluster_default": {"covariance": two_ways, "small_sample": True},
    }
    ours = {key: column(fit(**options), case, "std_error") for key, options in choices.items()}
    if "year" in absorb:  # reghdfe counts the 7 years, which no firm nests. pyfixest counts 1.
        ours["se_cluster_default"] *= np.sqrt((751 - 3 - 7) / (751 - 3 - 1))
    efficient = fit("two-step", covariance=by_firm)
    ours |= {"params": column(fit(), case, "estimate"), "n": efficient.n_obs}
    ours |= {
        "gmm2_params": column(efficient, case, "estimate"),
        "gmm2_J": efficient.j_test.statistic,
    }
    assert_as_stated(case, ours)


@pytest.mark.slow
@pytest.mark.parametrize("k", [5, swept(10), swept(30)])
def test_with_a_weakly_identified_free_parameter_the_tests_have_their_published_sizes(k):
    n, count, rng, rates = 1000, 1500, np.random.default_rng(k), []
    errors = np.linalg.cholesky([[1, 0, 0.95], [0, 1, 0.3], [0.95, 0.3, 1]])
    for _ in range(count):
        z, (e, vx, vw) = rng.standard_normal((n, k)), errors @ rng.standard_normal((3, n))
        x = 100 * z[:, 0] / n**0.5 + vx
        w = z[:, :2] @ [0.95, (1 - 0.95**2) ** 0.5] / n**0.5 + vw
        arrays, null = (x + w + e, None, {"x": x, "w": w}, z), {"x": 1}
        fit, liml = (
            jaxgmm.models.iv_arrays(*arrays, method=m, **CLASSICAL) for m in ("one-step", "liml")
        )
        tests = (
            fit.s_test(null, reduced_form=True),
            fit.clr_test(null),
            fit.k_test(null, reduced_form=True),
        )
        rates.append([test.pvalue < 0.05 for test in (*tests, liml.wald(null), fit.wald(null))])
    shown = case_named("mc_weak_subvector_size")["expected"][f"k{k}"]
    shown = [shown[key] for key in ("AR", "CLR", "K", "wald_liml", "wald_2sls")]
    expected, rounding = np.array(shown, float) / 100, [5e-4 if "." in s else 5e-3 for s in shown]
    print(k, np.mean(rates, 0))
    error = stats.bernoulli.std(expected) * np.sqrt(1 / count + 1 / 10_000)
    np.testing.assert_array_less(np.abs(np.mean(rates, 0) - expected), 4 * error + rounding)
