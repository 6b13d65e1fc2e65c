"""Errors that take the weight for Ω⁻¹, after a single step."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import models
from tests.inference import designs
from tests.inference.designs import DATA, START, flat

ONE_STEP = {"method": "one-step", "vcov": "unadjusted"}


def plain(w, b):
    return designs.g(w, b)


@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), jaxgmm.Homoskedastic()])
@pytest.mark.usefixtures("each_form")
def test_unadjusted_errors_of_2sls_are_those_of_linearmodels(covariance):
    x, z = pd.DataFrame(DATA["x"]).add_prefix("x"), pd.DataFrame(DATA["z"]).add_prefix("z")
    peer = IV2SLS(DATA["y"], x[["x0", "x2"]], x["x1"], z.iloc[:, 2:]).fit(cov_type="unadjusted")
    fit = jaxgmm.GMM(designs.g, covariance=covariance, **ONE_STEP).fit(DATA, START)
    assert_allclose(flat(fit.std_errors), peer.std_errors[["x0", "x1", "x2"]])
    assert "classical 2SLS" in str(fit)


def test_unadjusted_errors_of_2sls_with_clusters_are_refused():
    model = jaxgmm.GMM(designs.g, covariance=jaxgmm.Cluster("firm"), **ONE_STEP)
    with pytest.raises(jaxgmm.OptionError, match="variance of the residual"):
        model.fit(DATA, START)


def test_an_efficient_weight_from_another_sample_keeps_its_errors_and_gets_no_warning():
    weight = designs.second_weight(designs.draw(seed=5))
    fit = jaxgmm.GMM(designs.g, weight=weight, **ONE_STEP).fit(DATA, START)
    slope = designs.jacobian()
    assert_allclose(fit.cov, np.linalg.inv(slope.T @ weight @ slope) / designs.N)


@pytest.mark.parametrize("weight", [None, designs.first_weight()])
def test_a_weight_of_the_wrong_scale_is_warned_of(weight):
    data, model = DATA | {"y": 5 * DATA["y"]}, jaxgmm.GMM(plain, weight=weight, **ONE_STEP)
    with pytest.warns(jaxgmm.InferenceWarning, match="times the sandwich's"):
        fit = model.fit(data, START)
    with pytest.warns(jaxgmm.InferenceWarning, match="times the sandwich's"):
        models.newton_update(model, data, fit.params)


def test_efficient_errors_after_a_poor_weight_are_warned_of():
    model = jaxgmm.GMM(
        plain, method="one-step", vcov="efficient", weight=np.diag([1, 1, 1, 1, 1e4])
    )
    with pytest.warns(jaxgmm.InferenceWarning, match='vcov="efficient"'):
        model.fit(DATA, START)
