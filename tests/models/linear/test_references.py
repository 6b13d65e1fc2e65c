"""The linear model functions reproduce Stata's gmm and ivreg2, and gretl."""

import re

import pytest

import jaxgmm
from jaxgmm.models import system
from tests import references
from tests.references import assert_figure, assert_matches, case_named, cases, table

pytestmark = [references.needs_references, pytest.mark.usefixtures("each_form")]

TERMS = {"const": "Intercept", "exp2": "I(expersq / 100)", "age2": "I(age ** 2 / 100)"}
TERMS |= {f"y{year}": f"C(year)[T.{year}]" for year in range(67, 74)}


def fit_case(case, **changes):
    outcome = re.search(r"z \((\w+) -", case["model"])[1]
    x, z = (
        dict.fromkeys(TERMS.get(name, name).partition("[")[0] for name in names.split())
        for names in re.findall(r"[xz] = \((.*?)\)", case["model"])
    )
    exogenous = " + ".join(term for term in x if term in z and term != "Intercept")
    endogenous, excluded = (" + ".join(t for t in a if t not in b) for a, b in [(x, z), (z, x)])
    options = references.options(case) | {"weights": "age" if "weighted" in case["id"] else None}
    formula = f"{outcome} ~ {exogenous} + [{endogenous or 0} ~ {excluded}]"
    return jaxgmm.iv(formula, table(case["data"]), **options | changes)


@pytest.mark.parametrize("case", cases("griliches", "card", "mroz"))
def test_one_equation_matches(case):
    assert_matches(case, fit_case(case), [TERMS.get(name, name) for name in case["params"]])


@pytest.mark.parametrize(
    ("model", "name", "larger"),
    [
        ("griliches_gmm_1", "s", "griliches_s_exog_2"),
        ("griliches_ivreg2_gmm2s", "s", "griliches_s_exog_2"),
        ("griliches_2sls", "s", "griliches_s_exog_iid_C"),
        ("card_gmm2s_robust", "educ", "card_endogeneity_C"),
    ],
)
def test_the_endogeneity_test_is_ivreg2s(model, name, larger):
    test = fit_case(case_named(model)).endogeneity_test(name)
    assert_figure(case_named(larger), "C", test.statistic)


def test_the_first_stage_is_ivreg2s():
    # Stata's output in restatr/ivreg2r@362d2f3, card_aweight_overid_firststage_iid.csv.
    fit = fit_case(case_named("card_gmm2s_iid"), weights="weight")
    row = fit.first_stage().to_frame().loc["educ", ["partial_r2", "shea_r2", "f", "f_pvalue"]]
    stata = [0.0127846564167405, 0.0127846564168386, 19.44475613604243, 4.06876728636e-09]
    assert list(row) == pytest.approx(stata, rel=1e-6)


def assert_system_matches(case, equations, frame, **options):
    fit = system(equations, frame, **references.options(case), **options)
    names = [re.sub(r":(value|capital)$", r":\1_" + name[:2], name) for name in case["params"]]
    assert_matches(case, fit, [name.replace("const", "Intercept") for name in names])


def test_kleins_two_equations_match_stata():
    equations = [
        "consump ~ wagegovt + [wagepriv ~ govt + capital1]",
        "wagepriv ~ govt + capital1 + [consump ~ wagegovt]",
    ]
    assert_system_matches(case_named("klein_two_equation_robust"), equations, table("klein.csv"))


def test_kleins_model_by_3sls_matches_gretl():
    equations = [
        "consump ~ profits + profits1 + wagetot",
        "invest ~ profits + profits1 + capital1",
        "wagepriv ~ totinc + totinc1 + year",
    ]
    instruments = "~ profits1 + capital1 + totinc1 + year + taxnetx + wagegovt + govt"
    case, frame = case_named("klein_3sls"), table("klein.csv")
    assert_system_matches(case, equations, frame, instruments=instruments, missing="drop")


@pytest.mark.parametrize("case", cases("grunfeld"))
def test_grunfelds_sur_matches_gretl(case):
    firms = {"General Electric": "GE", "Westinghouse": "WH"}
    frame = table("grunfeld.csv").pivot(index="year", columns="firm")
    frame.columns = [f"{name}_{firms.get(firm, firm)}" for name, firm in frame.columns]
    equations = {f: f"invest_{f} ~ value_{f} + capital_{f}" for f in firms.values()}
    assert_system_matches(case, equations, frame)
