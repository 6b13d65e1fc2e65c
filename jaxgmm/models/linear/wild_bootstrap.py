"""The wild cluster bootstrap of a linear equation, with the null imposed."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.engine import steps
from jaxgmm.engine.config import Config, DegreesOfFreedom
from jaxgmm.engine.constraints import Restriction
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import CovarianceError, InferenceWarning, OptionError, listed, warn
from jaxgmm.models.linear.absorbing import Absorption
from jaxgmm.models.linear.equations import LinearMoments
from jaxgmm.models.linear.fitting import sample_matrix
from jaxgmm.problem import moment_function
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.replication import jobs, memory, runner, wild

MAX_NUMBERS = 2**27  # in the clusters' sums: 1 GB
_TIED = 1e-7  # statistics this near are equal but for rounding
_SPANNED = 1e-12  # of the largest eigenvalue of the dummies' cross-products
_first_factor = FromPython(steps.first_factor)


def check(config: Config, sample: Sample) -> None:
    """Refuse a fit whose errors do not rest on independent rows or clusters."""
    if config.covariance.kind not in ("robust", "cluster") or len(sample.clusters) > 1:
        raise OptionError(
            "The wild bootstrap draws a factor for each cluster, or each row. Fit with one-way "
            "Cluster(by), or with Robust()."
        )
    if config.vcov in ("classical", "misspecified"):
        raise OptionError('The wild bootstrap needs robust errors. Fit with vcov="sandwich".')


def pvalue(
    problem: Problem,
    model: LinearMoments,
    absorption: Absorption | None,
    h: Restriction,
    under_null: np.ndarray,
    draws: int,
    seed: int,
    scheme: str,
) -> tuple[float, str]:
    """The share of draws whose Wald statistic is at least the sample's, and how they were made."""
    origin, axes, start = 0 * under_null, np.eye(len(under_null)), under_null
    if problem.config.constraints.free:  # orthonormal regressors keep the digits that ties need
        regressors = sample_matrix(problem)[:, model.positions(model.equations[0].regressors)]
        origin, start, axes = start, origin, np.linalg.inv(np.linalg.qr(regressors, "r")).T
    fitted, residuals, to_columns = _by_cluster(problem, model, absorption, under_null, axes, start)
    columns, layout = reader.read(fitted), Layout.of(under_null)
    bound = moment_function.bind(wild.cluster_moments, columns, layout, False)
    config = replace(
        problem.config,
        covariance=Covariance("robust", problem.config.covariance.center),
        first_factor=_first_factor(problem.config, problem.sample)[0],
        small_sample=False,
        degrees=DegreesOfFreedom(),
        resting=None,
    )
    patterns = len(wild.WEIGHTS[scheme]) ** min(len(fitted), 64)
    arrays = Sample(bound.moments, (fitted,)), residuals, to_columns, h, origin, axes, start
    job = wild.Wild(config, *arrays, jobs.seed_data(seed), scheme, patterns <= draws)
    memory.check_count(min(patterns, draws), "draws", job.n_results)
    statistics = runner.run(job, patterns if job.enumerated else draws + 1)[:, 0]
    if np.isnan(statistics[0]):
        raise CovarianceError("The Wald statistic has no variance by cluster. Test another null.")

    how = f"all {patterns}" if job.enumerated else str(draws)
    how += f" {scheme.title()} draws"
    if failed := int(np.isnan(statistics).sum()):
        how += f", of which {failed} failed and count as extreme"
    if job.enumerated and patterns < 40:
        few = f"With {len(fitted)} clusters there are only {patterns} draws"
        advice = "" if scheme == "webb" else ' Pass scheme="webb".'
        warn(f"{few}, too few for a test at 5%.{advice}", InferenceWarning)
    return float(np.mean(~(statistics < statistics[0] * (1 - _TIED)))), how


def _by_cluster(
    problem: Problem,
    model: LinearMoments,
    absorption: Absorption | None,
    params: np.ndarray,
    axes: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, Any, np.ndarray]:
    """Each cluster's Z'[y, X] at the fitted values, and its Z' times the residuals.

    The third result is the matrix that takes those residuals to the columns [y, X].
    X is taken along the `axes`, where the restricted estimate `params` has the coordinates `start`.
    The first stages have the restricted residual among their regressors, which makes them
    efficient, and keep its part in their own residuals (Davidson and MacKinnon, 2010).
    """
    from scipy.sparse import csr_array

    matrix, (equation,), sample = sample_matrix(problem), model.equations, problem.sample
    x = matrix[:, model.positions(equation.regressors)]
    z = matrix[:, model.positions(equation.instrument_columns)]
    error = matrix[:, model.columns.index(equation.outcome)] - x @ params
    endogenous = np.isin(equation.regressors, equation.endogenous)
    stage = np.column_stack([z, error])
    stage = stage / np.maximum(np.linalg.norm(stage, axis=0), 1e-300)
    explained = stage[:, :-1] @ np.linalg.lstsq(stage, x[:, endogenous])[0][:-1]
    residuals = np.column_stack([error, x[:, endogenous] - explained])
    x[:, endogenous] = explained
    x = x @ axes.T
    to_x = np.vstack([np.zeros(len(params)), axes.T[endogenous]])
    to_columns = np.column_stack([np.eye(len(to_x))[0] + to_x @ start, to_x])

    clusters = sample.clusters[0] if sample.clusters else np.arange(len(x))
    count, crossing = int(clusters.max()) + 1, {} if absorption is None else absorption.crossing
    size = count * z.shape[1] * (1 + len(params))
    checks.within_limit("numbers in the clusters' sums", size, MAX_NUMBERS)
    adder = csr_array((np.ones(len(x)), (clusters, np.arange(len(x)))))

    def sums(columns: Any) -> np.ndarray:
        return np.stack([adder @ (z * column[:, None]) for column in columns], axis=-1)

    fitted = sums([x @ start, *x.T])
    if absorption is None or not crossing:
        return fitted, sums(residuals.T), to_columns
    # Each draw must be taken net of the effects again, which is linear in its factors.
    sqrt_weights = 1.0 if sample.weights is None else np.sqrt(sample.weights)
    positions, levels = problem.take(np.arange(problem.total_rows)), sum(crossing.values())
    by_level = levels * (len(x) + count * (z.shape[1] + residuals.shape[1]))
    by_pair = count**2 * z.shape[1] * residuals.shape[1]
    if levels < count and by_level <= MAX_NUMBERS:
        basis = _orthonormal(absorption.crossing_dummies(positions) * sqrt_weights)
        shares = np.stack([adder @ (basis * column).T for column in residuals.T], axis=-1)
        return fitted, wild.Projected(sums(residuals.T), sums(basis), shares), to_columns
    if by_pair > MAX_NUMBERS:
        raise OptionError(
            f"Each draw must absorb the effects of {listed(crossing)} again, as they cross the "
            f"clusters. Their {levels:,} levels and {count:,} clusters need "
            f"{min(by_level, by_pair):,} numbers, past the limit of {MAX_NUMBERS:,}. Cluster by "
            "those effects, or use wald, which holds its size with so many clusters."
        )

    def net_sums(cluster: int) -> np.ndarray:
        table = np.zeros((residuals.shape[1], problem.total_rows))
        table[:, positions] = residuals.T * (clusters == cluster) / sqrt_weights
        return sums(column[positions] * sqrt_weights for column in absorption.net(list(table)))

    return fitted, np.stack(list(map(net_sums, range(count)))), to_columns


def _orthonormal(dummies: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span `dummies` (levels, rows)."""
    sizes, directions = np.linalg.eigh(dummies @ dummies.T)
    kept = sizes > _SPANNED * max(sizes[-1], 1.0)
    kept[-1] = True  # if the nested effects span them all, one row of zeros
    lengths = np.sqrt(np.maximum(sizes[kept], _SPANNED))
    return np.asarray((directions[:, kept] / lengths).T @ dummies)
