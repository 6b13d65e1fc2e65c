"""The slopes of Ω, which are derived by hand, against central differences."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import GMM, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.data.rows import Selection
from jaxgmm.engine.backend import eager
from jaxgmm.engine.covariance import omega
from jaxgmm.problem import assembly
from tests.modes import in_blocks
from tests.samples import consumption, euler

FRAME = consumption().assign(a=np.arange(201) % 23, b=np.arange(201) // 9)


@pytest.mark.parametrize(
    ("covariance", "gaps"),
    [
        (Robust(center=True), False),
        (Homoskedastic(), False),
        (Cluster(["a", "b"], center=True), False),
        (HAC(3, center=True), False),
        (HAC(30), False),
        (HAC(4, kernel="parzen"), True),
        (HAC(2, prewhiten=True), False),
        (HAC(bandwidth=3, kernel="quadratic-spectral", prewhiten=True, center=True), True),
    ],
)
@pytest.mark.parametrize("blocks", [nullcontext, lambda: in_blocks(9 * 64)])
def test_the_slopes_of_every_kind_are_its_differences(covariance, gaps, blocks):
    frame = FRAME.assign(growth=FRAME["growth"].mask((FRAME["a"] == 5) & gaps))
    options, start = GMM(euler, covariance=covariance)._options, {"beta": 0.9, "gamma": 3.0}
    built = assembly.build(options, frame, start, Selection("drop", 1 + FRAME["a"] % 3))
    kind, sample, at = built.config.covariance, built.sample, built.start
    with blocks(), eager():
        cov, halves = omega.with_tangents(kind, sample, at, lambda _, covs: (covs[0], covs[1:]))
        assert_allclose(cov, omega.moment_cov(kind, sample, at), rtol=1e-8)
        for half, step in zip(halves, 1e-4 * np.diag(at), strict=True):
            up, down = (omega.moment_cov(kind, sample, at + sign * step) for sign in (1, -1))
            assert_allclose(half + half.T, (up - down) / (2 * step.sum()), rtol=1e-5)


@pytest.mark.parametrize(
    ("covariance", "holds"),
    [(HAC(3), False), (HAC(70), True), (HAC(3, prewhiten=True), True), (Robust(), False)],
)
def test_hac_holds_all_rows_only_where_it_cannot_go_in_blocks(covariance, holds):
    start = {"beta": 1.0, "gamma": 1.0}
    built = assembly.build(GMM(euler, covariance=covariance)._options, FRAME, start, Selection())
    with in_blocks(9 * 64):
        assert omega.holds_all_rows(built.config.covariance, built.sample) == holds
