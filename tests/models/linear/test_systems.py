"""Systems of equations against linearmodels, and against identities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.system import IV3SLS, SUR, IVSystemGMM

import jaxgmm
from jaxgmm.models import system
from tests.models.linear.designs import assert_same_as_peer, assert_same_fit, cross_section

FRAME = cross_section()
CLASSICAL = {"covariance": jaxgmm.Homoskedastic(), "vcov": "unadjusted"}
SEEMINGLY_UNRELATED = {"a": "y ~ 1 + x + z1", "b": "y2 ~ 1 + w"}
SIMULTANEOUS = {"a": "y ~ 1 + x + [d ~ z1 + z2 + w]", "b": "y2 ~ 1 + w + [y ~ x + z1 + z2]"}


def assert_same_system(fit, peer):
    assert_same_as_peer(fit, peer, [name.replace(":", "_") for name in fit.names])


@pytest.mark.parametrize("seed", range(3))
def test_sur_matches_linearmodels(seed):
    frame = cross_section(seed=seed)
    fit = system(SEEMINGLY_UNRELATED, frame, **CLASSICAL)
    peer = SUR.from_formula(SEEMINGLY_UNRELATED, frame).fit(cov_type="unadjusted")
    assert_same_system(fit, peer)
    assert fit._problem.bound.moments.plan.affine
    assert fit.moment_names[2:5] == ["a:z1", "a:w", "b:Intercept"]


@pytest.mark.parametrize("seed", range(3))
def test_3sls_matches_linearmodels(seed):
    frame = cross_section(seed=seed)
    peer = IV3SLS.from_formula(SIMULTANEOUS, frame).fit(cov_type="unadjusted")
    assert_same_system(system(SIMULTANEOUS, frame, **CLASSICAL), peer)


def test_one_list_of_instruments_stands_for_the_brackets():
    equations = ["y ~ x + d", "y2 ~ w + y"]
    fit = system(equations, FRAME, instruments="~ x + z1 + z2 + w", **CLASSICAL)
    assert_same_fit(fit, system(SIMULTANEOUS, FRAME, **CLASSICAL))


@pytest.mark.parametrize("seed", range(3))
def test_system_gmm_with_each_equations_own_instruments_matches_linearmodels(seed):
    frame = cross_section(seed=seed)
    equations = {"a": "y ~ 1 + x + [d ~ z1 + z2]", "b": "y2 ~ 1 + w + [y ~ x + z1]"}
    fit = system(equations, frame, instruments="own")
    peer = IVSystemGMM.from_formula(equations, frame).fit()
    assert_same_system(fit, peer)
    assert fit.j_test.statistic == pytest.approx(peer.j_stat.stat, rel=1e-8)
    assert fit._problem.bound.moments.plan.affine
    assert "each equation's Z'Z/n" in str(fit)


def test_multivariate_regression_is_ols_on_each_outcome():
    fit = system("y + y2 ~ x + w", FRAME)
    peers = [smf.ols(f"{y} ~ x + w", FRAME).fit(cov_type="HC0") for y in ("y", "y2")]
    assert fit.names[2:4] == ["y:w", "y2:Intercept"]
    np.testing.assert_allclose(list(fit.params.values()), np.ravel([p.params for p in peers]))
    np.testing.assert_allclose(list(fit.std_errors.values()), np.ravel([p.bse for p in peers]))


def test_a_restriction_across_equations_matches_linearmodels():
    fit = system(SEEMINGLY_UNRELATED, FRAME, constraint=lambda b: b["a:x"] - b["b:w"], **CLASSICAL)
    model = SUR.from_formula(SEEMINGLY_UNRELATED, FRAME)
    model.add_constraints(pd.DataFrame([[0, 1, 0, 0, -1.0]], columns=model.param_names))
    assert_same_system(fit, model.fit(cov_type="unadjusted"))
    assert fit.j_test.df == 4


def test_a_row_missing_in_one_equation_leaves_them_all():
    frame = cross_section(len(FRAME) + 1)
    frame.loc[7, "y2"] = np.nan
    fit = system(SEEMINGLY_UNRELATED, frame, missing="drop", **CLASSICAL)
    assert_same_fit(fit, system(SEEMINGLY_UNRELATED, frame.dropna(), **CLASSICAL))


def test_a_function_of_another_equations_outcome_is_refused():
    with pytest.raises(jaxgmm.OptionError, match='computed from the endogenous "y"'):
        system(["y ~ x + z1", "y2 ~ I(y ** 2)"], FRAME, **CLASSICAL)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ([], {}, "list or a dict of formulas"),
        (["y ~ x", "y ~ w"], {}, 'Several equations are named "y"'),
        ({"a": "y + y2 ~ x"}, {}, '"a" has 2 outcomes'),
        (["y ~ x", "y2 ~ y"], {}, '"y" would be an instrument of every equation'),
        (["y ~ [d ~ z1]", "y2 ~ d"], {}, '"d" would be an instrument of every equation'),
        (["y ~ x", "y2 ~ w"], {"instruments": "own", **CLASSICAL}, "same instruments"),
        (["y ~ x", "y2 ~ w"], {"instruments": "x + w"}, "formula with no outcome"),
        (["y ~ [d ~ z1]"], {"instruments": "~ z2"}, "not in both"),
        (
            ["y ~ x + d", "y2 ~ x"],
            {"instruments": "~ x"},
            'too few instruments in the equation "y"',
        ),
    ],
)
def test_a_bad_system_is_explained(equations, options, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        system(equations, FRAME, **options)
