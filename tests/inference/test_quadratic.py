"""Linear moments are concentrated from sums that are taken once."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxgmm
from jaxgmm import HAC, Cluster, Robust
from jaxgmm.engine.moments import linear
from jaxgmm.inference.weak import quadratic

N = 240
RNG = np.random.default_rng(0)
Z, (U, V, X) = RNG.normal(size=(N, 4)), RNG.normal(size=(3, N))
D = 0.3 * Z.sum(1) + 0.5 * U + V
FRAME = pd.DataFrame(Z, columns=[*"abce"]).assign(x=X, d=D, y=D + X + U * (1 + abs(Z[:, 0])))
FRAME = FRAME.assign(firm=np.arange(N) % 40, town=np.arange(N) // 6, weight=1 + np.arange(N) % 3)
FORMULA = "y ~ x + [d ~ a + b + c + e]"


def test_s_is_the_least_criterion_that_scipy_finds():
    instruments = np.column_stack([np.ones(N), X, Z])

    def criterion(free):
        rows = instruments * (FRAME["y"].to_numpy() - 2 * D - free[0] - free[1] * X)[:, None]
        return rows.sum(0) @ np.linalg.solve(rows.T @ rows, rows.sum(0))

    least = optimize.minimize(criterion, [0, 1], method="Nelder-Mead", tol=1e-12).fun
    assert jaxgmm.iv(FORMULA, FRAME).s_test({"d": 2}).statistic == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("null", [1.2, 4.0, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": Robust(center=True), "weights": "weight"},
        {"covariance": Cluster(["firm", "town"])},
        {"covariance": HAC()},
        {"covariance": HAC(3, center=True), "bounds": {"x": (None, 0.9)}},
        {"covariance": Cluster("town"), "absorb": "firm"},
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgmm.InferenceWarning")
def test_the_sums_give_what_the_rows_give(options, null, monkeypatch):
    fit = jaxgmm.iv(FORMULA, FRAME, **options)
    from_sums = [test({"d": null}).statistic for test in (fit.s_test, fit.k_test)]
    monkeypatch.setattr(quadratic, "applies", lambda *_: False)
    from_rows = [test({"d": null}).statistic for test in (fit.s_test, fit.k_test)]
    assert from_sums == pytest.approx(from_rows, rel=1e-5)


def test_a_regressor_far_from_zero_loses_no_digits():
    near, far = (jaxgmm.iv(FORMULA, FRAME.assign(x=X + shift)) for shift in (0, 1e6))
    assert far.s_test({"d": 3}).statistic == pytest.approx(
        near.s_test({"d": 3}).statistic, rel=1e-7
    )


def test_a_whole_set_makes_a_few_passes(monkeypatch):
    fit, made, block_rows = jaxgmm.iv(FORMULA, FRAME), [], linear._block_rows
    monkeypatch.setattr(linear, "_block_rows", lambda *args: made.append(1) or block_rows(*args))
    assert len(fit.confidence_set("d").pieces) == 1
    assert 1 <= len(made) <= 3


def test_k_is_refused_where_two_way_clusters_leave_omega_almost_no_inverse():
    rng = np.random.default_rng(9)
    frame = FRAME.assign(firm=rng.integers(0, 25, N), town=rng.integers(0, 20, N))
    fit = jaxgmm.iv(FORMULA, frame, covariance=Cluster(["firm", "town"]))
    with pytest.raises(jaxgmm.CovarianceError, match="Cluster one way"):
        fit.k_test({"d": 2})
