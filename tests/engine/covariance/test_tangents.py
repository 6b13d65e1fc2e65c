"""The derivatives of Ω, which are derived by hand, against central differences."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import GMM, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.data.rows import Selection
from jaxgmm.engine.backend import eager
from jaxgmm.engine.blocks import At
from jaxgmm.engine.covariance import omega, tangents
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
        (Cluster("a"), False),
        (HAC(4, center=True), True),
        (HAC(4, kernel="parzen"), True),
        (HAC(2, prewhiten=True), False),
        (HAC(bandwidth=3, kernel="quadratic-spectral", prewhiten=True, center=True), True),
    ],
)
@pytest.mark.parametrize("blocks", [nullcontext, lambda: in_blocks(9 * 64)])
@pytest.mark.parametrize("resampled", [False, True])
def test_the_derivatives_of_every_kind_are_its_differences(covariance, gaps, blocks, resampled):
    frame = FRAME.assign(growth=FRAME["growth"].mask((FRAME["a"] == 5) & gaps))
    options, start = GMM(euler, covariance=covariance)._options, {"beta": 0.9, "gamma": 3.0}
    built = assembly.build(options, frame, start, Selection("drop", 1 + FRAME["a"] % 3))
    kind, sample, at = built.config.covariance, built.sample, built.start
    if resampled:
        order = np.random.default_rng(0).integers(sample.n_rows, size=sample.n_rows)
        if kind.kind == "cluster":
            order = np.flatnonzero(sample.clusters[0] > 2).repeat(2)
        counts, shift = 1.0 * np.bincount(order, minlength=sample.n_rows), np.linspace(0, 0.005, 6)
        order = order if kind.kind == "hac" else None
        sample = replace(sample, counts=counts, order=order, shift=shift[: sample.n_moments])
    vector = np.cos(np.arange(sample.n_moments))
    with blocks(), eager():
        whole = tangents.derivative_times(kind, sample, at, vector)
        for column, step in zip(whole.T, 1e-4 * np.diag(at), strict=True):
            up, down = (omega.moment_cov(kind, sample, at + sign * step) for sign in (1, -1))
            assert_allclose(column, (up - down) @ vector / (2 * step.sum()), rtol=1e-5)
        halves = omega.cov_stack(kind, sample, At(at, np.eye(2)))[1:]
        assert_allclose(tangents.drift(kind, sample, at, vector), (halves @ vector).T, rtol=1e-8)
