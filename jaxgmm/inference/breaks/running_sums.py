"""The sides of a long scan of linear moments, each from the last one's sums and one more row.

So a side costs the same however many rows it has. Sums of products lose twice as many digits as
the rows do, and cannot show that Ω is singular. A side that is in any doubt is left to its rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import islice

import jax
import numpy as np

from jaxgmm.engine import estimator, linalg
from jaxgmm.engine.backend import Array, compiled, eager, on_host, xp
from jaxgmm.engine.blocks import At, Block, times
from jaxgmm.engine.config import Config, Estimate, Solution
from jaxgmm.engine.covariance import hac
from jaxgmm.engine.covariance.row_products import RowProducts
from jaxgmm.engine.moments.linear_rows import LinearRows
from jaxgmm.engine.moments.traced import Moments
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.inference.breaks.statistics import Side
from jaxgmm.tracing.capture import trace

_RUN = 256  # fits between which Ctrl-C and the progress bar can act
_MOST_NUMBERS = 2**20  # in the sums
_MOST_CANCELLED = 1e8  # the terms' square over a variance, so that half its digits are left
_CONSTANT = 1e-6  # a moment that varies by under this share of |G||b| may be the rows' own rounding

Sums = tuple[Array, Array]  # `RowProducts.lagged`, and Z'Z


def serves(config: Config, sample: Sample, solution: Solution) -> bool:
    """Whether the sums hold all that the estimator asks of a side, and cost less than its rows."""
    plan, linear, window = sample.moments.plan, sample.moments.linear, config.covariance.window
    plain_hac = (
        config.covariance.kind == "hac"
        and window.truncates
        and not (window.prewhiten or window.bandwidth == "andrews")
        and sample.dates is None
        and sample.reach is None
    )
    reads_rows = (
        config.tilts
        or config.is_liml
        or config.drop_redundant
        or sample.clusters
        or config.vcov in ("classical", "misspecified")
        or config.degrees.may_rest_on_a_row
        or (config.first_factor is None and isinstance(linear, LinearRows) and not linear.shared)
    )
    affine = plan.affine and config.smooth and not plan.has_means
    if reads_rows or not (affine and (plain_hac or config.covariance.kind == "robust")):
        return False
    per_pair = (1 + _lags(config, sample, solution)) * (2 + plan.n_params) ** 2
    return per_pair <= min(4 * sample.n_rows, _MOST_NUMBERS // sample.n_moments**2)


def sides(
    config: Config, sample: Sample, solution: Solution, cuts: np.ndarray
) -> Iterator[tuple[int, Side]]:
    """The sides that are in no doubt, each with its place in `dates.spans`. `cuts` rise by one."""
    lags, n, origin = _lags(config, sample, solution), sample.n_rows, solution.params
    with eager():
        stack = sample.series(At(origin, np.eye(len(origin))))
        instruments = np.zeros((0, n))
        if config.first_factor is None and sample.moments.has_2sls_weight:
            empty = np.zeros((sample.moments.plan.factor_sizes[1], n))
            instruments = sample.fold(_place_instruments, empty, None)
    terms = np.concatenate([np.ones_like(stack[:1]), stack]).transpose(2, 0, 1)
    places = 2 * np.arange(len(cuts))
    # The rows after a date are the first rows of the series reversed, which has the same Ω.
    for step, first, its_places in (1, cuts[0] - 1, places), (-1, n - cuts[-1] - 1, places + 1):
        u = np.pad(terms[::step], [(lags, _RUN), (0, 0), (0, 0)])
        z = np.pad(instruments.T[::step], [(0, _RUN), (0, 0)])
        before = (u[lags - j : lags - j + first] for j in range(lags + 1))
        lagged = [np.tensordot(u[lags : lags + first], earlier, (0, 0)) for earlier in before]
        sums = np.stack(lagged), z[:first].T @ z[:first]
        for done in range(0, len(cuts), _RUN):
            row, left = first + done, its_places[::step][done : done + _RUN]
            rows = u[row : row + lags + _RUN], z[row : row + _RUN]
            sums, (fits, sure) = on_host(_next_sides(config, origin, sample.bandwidth, sums, *rows))
            each = islice(zip(map(Side, *fits), sure, strict=True), len(left))
            yield from ((at, side) for at, (side, ok) in zip(left, each, strict=True) if ok)


def _lags(config: Config, sample: Sample, solution: Solution) -> int:
    """How many lags to sum. A side's automatic bandwidth seldom needs more."""
    window = config.covariance.window
    if config.covariance.kind != "hac":
        return 0
    if solution.bandwidth is None:
        return int(window.reach)
    return max(3 * hac.pilot_lags(window, sample.n_rows, None), int(2 * solution.bandwidth))


def _place_instruments(instruments: Array, block: Block) -> Array:
    roots = None if block.rows.weights is None else xp.sqrt(block.rows.weights)
    return xp.place(instruments, times(block.instruments, roots), block.rows.first, 1)


def _add_rows(
    config: Config, origin: Array, held: Array | None, sums: Sums, u: Array, z: Array
) -> Array:
    """Add each row and fit. `u` (lags + rows, 2 + k, l) begins with the lags of the first.

    `held` is an automatic bandwidth that the sides keep, as those of a restricted fit do.
    Returns the last sums, and the sides with a mask of those that are in no doubt.
    """

    def add(sums: Sums, row: Array) -> tuple[Sums, Array]:
        recent = xp.window(u, row, len(sums[0]))[::-1]
        lagged = sums[0] + recent[0][:, :, None, None] * recent[:, None, None]
        products, zz = RowProducts(lagged, origin), sums[1] + xp.outer(z[row], z[row])
        estimate = _fit(config, products, zz, held)
        side = Side.of(estimate)
        sure = (side.status == Status.CONVERGED) & _keeps_digits(
            config, products, estimate.solution
        )
        return (lagged, zz), (side, sure)

    return jax.lax.scan(add, sums, xp.arange(len(z)))


_next_sides = compiled(_add_rows, one_core=True)


def _fit(config: Config, products: RowProducts, zz: Array, held: Array | None) -> Estimate:
    """The estimate from one row that is the mean of the side's, and counts as all of them."""
    means, origin, n = products.means, products.origin, products.n_obs
    row = xp.concatenate([means[:1] - origin @ means[1:], means[1:]])
    sample = Sample(
        _mean_moments(row.shape), (row[None],), counts=n[None], known_cov=products, bandwidth=held
    )
    factor = xp.eye(sample.n_moments) if config.first_factor is None else config.first_factor
    if len(zz):
        factor, _ = linalg.inverse_factor(zz / n)
        factor = xp.where(linalg.kept(factor).all(), factor, xp.nan)
        factor = xp.kron(xp.eye(sample.n_moments // len(zz)), factor)
    return estimator.estimate(replace(config, first_factor=factor), sample, origin)


@cache
def _mean_moments(shape: tuple[int, int]) -> Moments:
    zeros = np.zeros(shape), np.zeros(shape[0] - 1)
    return Moments.of(trace(lambda w, b: w[0] + b @ w[1:], *zeros), False)


def _keeps_digits(config: Config, products: RowProducts, solution: Solution) -> Array:
    """Whether the sums had every lag, and left enough digits in each variance and each Ω⁻¹."""
    sure = solution.cov_status == Status.CONVERGED
    if solution.bandwidth is not None:
        sure &= solution.bandwidth < len(products.lagged)
    first_weight = solution.efficient_factor if config.single_step else solution.weight_factor
    steps = (solution.first_params, first_weight), (solution.params, solution.efficient_factor)
    for params, factor in steps:
        sizes, terms = products.term_sizes(params), xp.abs(solution.jacobian) @ xp.abs(params)
        least = sizes**2 / _MOST_CANCELLED + (_CONSTANT * terms) ** 2
        sure &= (products.variances(params) > least).all()
        sure &= ((factor * sizes) ** 2).sum() * config.covariance.scale < _MOST_CANCELLED
    return sure
