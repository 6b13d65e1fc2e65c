"""The fits on each side of a break, and the Wald and LM statistics (Andrews, 1993)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxgmm.engine import estimator, linalg, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import times
from jaxgmm.engine.config import Config, Estimate, Solution, first_failure
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import OptionError
from jaxgmm.inference.outcome import squared_length, with_bandwidth


class Side(NamedTuple):
    """The fit of some consecutive rows."""

    params: Array  # (k,)
    cov: Array  # (k, k)
    j_stat: Array
    j_df: Array
    residual_df: Array
    status: Array

    @classmethod
    def of(cls, estimate: Estimate) -> "Side":
        """A side whose variance cannot be measured is of no use, and so has failed."""
        too_few = estimate.solution.cov_status == Status.TOO_FEW_OBSERVATIONS
        status = first_failure(
            (estimate.status != Status.CONVERGED, estimate.status),
            (too_few, Status.TOO_FEW_OBSERVATIONS),
            (~xp.isfinite(estimate.cov).all(), Status.SINGULAR_COVARIANCE),
        )
        params, cov = estimate.solution.params, estimate.cov
        return cls(params, cov, estimate.j_stat, estimate.j_df, estimate.residual_df, status)

    @classmethod
    def unidentified(cls, k: int) -> "Side":
        """On the host: a side that has no estimate."""
        params, cov = np.full(k, np.nan), np.full((k, k), np.nan)
        return cls(params, cov, np.nan, 0, np.inf, Status.NOT_IDENTIFIED)


def sides(config: Config, sample: Sample, start: Array, spans: Array) -> Side:
    """The fits of the rows from the first of each of `spans` (count, 2) up to the second."""

    def fit(span: Array) -> Side:
        return Side.of(estimator.estimate(config, part(sample, *span), start))

    return xp.map(fit, spans)


def part(sample: Sample, first: Array, end: Array) -> Sample:
    """The sample in which only these rows count. It keeps its shapes, so one program serves all."""
    n = sample.n_rows
    rows = xp.arange(n)
    counts = xp.where((first <= rows) & (rows < end), 1.0, 0.0)
    if sample.dates is not None:
        rows = xp.max_at(xp.zeros(sample.n_dates, int) - 1, sample.dates, rows)
    order = xp.where((first <= rows) & (rows < end), rows, n)
    return replace(sample, counts=counts, order=order, dates=None, reach=sample.reach or n)


def identifies(config: Config, sample: Sample, solution: Solution, span: Array) -> Array:
    """Whether G has its rank on the rows of `span` (2,), at the estimate."""
    jacobian = part(sample, *span).linearize(solution.params)[1]
    return config.constraints.solve(solution.params, solution.weight_factor @ jacobian)[1]


def clusters_are_runs(sample: Sample) -> Array:
    """Whether each cluster's rows stand together. Otherwise clusters join the two sides."""
    runs = [(codes[1:] != codes[:-1]).sum() <= codes.max() for codes in sample.clusters]
    return xp.stack([xp.bool_(True), *runs]).all()


def n_free(config: Config, solution: Solution) -> int:
    """How many parameters can break."""
    if not (count := len(solution.params) - config.constraints.n_restrictions):
        raise OptionError("The constraint fixes every parameter, so none of them can break.")
    return count


def free_parameters(config: Config, solution: Solution) -> Array:
    """Parameters (k,) that determine the others under the constraint, by pivoting."""
    free = xp.ones(len(solution.params), bool)
    if config.constraints.restriction is None:
        return free
    lengths = linalg.nonzero(linalg.column_norms(solution.whitened_jacobian))
    jacobian = config.constraints.linearize(solution.params)[1] / lengths
    for _ in range(config.constraints.n_restrictions):
        pivot = xp.argmin(xp.where(free, -linalg.column_norms(jacobian), xp.inf))
        unit = jacobian[:, pivot] / linalg.nonzero(linalg.length(jacobian[:, pivot]))
        jacobian = jacobian - xp.outer(unit, unit @ jacobian)
        free = free & (xp.arange(len(free)) != pivot)
    return free


def over_dates(path: Array) -> dict[str, Array]:
    """The sup, average and exponential statistics (Andrews and Ploberger, 1994), without NaNs."""
    there = xp.isfinite(path)
    top, count = xp.where(there, path, -xp.inf).max(), xp.where(there.any(), there.sum(), xp.nan)
    soft = xp.where(there, xp.exp((path - top) / 2), 0.0).sum() / count
    return {
        "sup": xp.where(there.any(), top, xp.nan),
        "average": xp.where(there, path, 0.0).sum() / count,
        "exponential": top / 2 + xp.log(soft),
    }


def wald(before: Side, after: Side, free: Array) -> Array:
    """d'(V₁ + V₂)⁻¹d for the change d in the parameters that are `free` (k,), or NaN."""
    factor, _ = linalg.inverse_factor((before.cov + after.cov) * free * free[:, None])
    statistic = squared_length(factor @ (after.params - before.params))
    return xp.where((linalg.kept(factor) == free).all(), statistic, xp.nan)


def lm(config: Config, sample: Sample, estimate: Estimate, free: Array) -> Array:
    """s'V⁻¹s / nπ(1 - π) after each row but the last, or NaN. Shape (rows - 1,).

    s adds up the rows' influence less its mean, and V is the covariance of that influence.
    """
    solution, n = estimate.solution, sample.n_rows
    sample, cov = with_bandwidth(sample, solution), estimate.cov
    if config.vcov == "windmeijer":  # whose correction is in no row's influence
        cov = variance.finish(replace(config, vcov="sandwich"), sample, solution).cov
    factor, _ = linalg.inverse_factor(cov * free * free[:, None])
    rows = factor @ variance.row_influence(config, sample, solution)
    # The first rows' shares in G and in Ω, which are both π unless there are weights.
    weights = times(xp.ones(n), sample.weights)
    squares = weights if config.covariance.kind == "homoskedastic" else weights**2
    pull, noise = (each.cumsum()[:-1] / each.sum() for each in (weights, squares))
    sums = rows.cumsum(1)[:, :-1] - xp.outer(rows.sum(1), pull)
    statistics = (sums**2).sum(0) / (n**2 * (noise * (1 - pull) ** 2 + (1 - noise) * pull**2))
    return xp.where((linalg.kept(factor) == free).all(), statistics, xp.nan)
