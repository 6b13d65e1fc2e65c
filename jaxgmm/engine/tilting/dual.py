"""The dual problem of EL and ET: the terms that get a probability, and their multipliers λ."""

from dataclasses import replace
from typing import NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import times
from jaxgmm.engine.covariance import hac, omega
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.sample import Sample

# The nearly independent terms that get a probability each: rows, clusters or moving sums.
#
# Under HAC a term is the sum of M consecutive dates (Kitamura and Stutzer, 1997). The sums run past
# both ends of the series, so that every row is in M of them. Their mean is then in proportion to ḡ,
# and their squares add up to the Ω of the Bartlett kernel with the bandwidth M.


class Terms(NamedTuple):
    """The moments in terms, each of which stands `counts` times in the sample."""

    values: Array  # (l, terms): zero where the count is
    counts: Array  # (terms,)
    divisor: Array  # n times the number of terms that hold each row


def of_rows(covariance: Covariance, sample: Sample, rows: Array) -> Terms:
    """The terms of the moments `rows` (l, rows)."""
    counts, divisor = times(xp.ones(sample.n_rows), sample.counts), sample.n_obs
    if covariance.kind == "hac":
        series, present = _in_time(covariance, sample, rows)
        present = times(xp.ones(series.shape[1]), present)
        box = _box(covariance, sample, len(present))
        margin = xp.zeros((len(rows) + 1, len(box) - 1))
        padded = xp.concatenate([margin, xp.concatenate([series, present[None]]), margin], axis=1)
        sums = hac.lagged_sum(box, padded)
        rows, counts, divisor = sums[:-1], xp.where(sums[-1] > 0.5, 1.0, 0.0), divisor * box.sum()
    elif sample.clusters:
        codes, slots = sample.clusters[0], sample.cluster_slots[0]
        sums = xp.add_at(xp.zeros((slots, len(rows))), codes, (rows * counts).T).T
        counts = xp.max_at(xp.zeros(slots), codes, counts)
        rows = sums / linalg.nonzero(counts)
    elif sample.counts is None:
        return Terms(rows, counts, divisor)
    return Terms(xp.where(counts > 0, rows, 0.0), counts, divisor)


def to_rows(covariance: Covariance, sample: Sample, factors: Array) -> Array:
    """The mean (rows,) of the `factors` (terms,) of the terms that hold each row."""
    if covariance.kind != "hac":
        return factors[sample.clusters[0]] if sample.clusters else factors
    # Each date holds the position of its row plus one, and a gap holds zero.
    (places,), _ = _in_time(covariance, sample, 1.0 + xp.arange(sample.n_rows)[None])
    box = _box(covariance, sample, len(places))
    (by_date,) = hac.lagged_sum(box, factors[None, ::-1])[:, ::-1] / box.sum()
    both = xp.stack([by_date, xp.ones(len(places))], axis=1)
    totals, counts = xp.add_at(xp.zeros((1 + sample.n_rows, 2)), places.astype(int), both)[1:].T
    return totals / linalg.nonzero(counts)


def span(covariance: Covariance, sample: Sample) -> Array:
    """M: the bandwidth to the nearest whole number, and no more than the length of one series."""
    longest = xp.inf if sample.reach is None else sample.reach + 1
    return xp.clip((hac.bandwidth_of(covariance.window, sample.bandwidth) + 0.5) // 1, 1, longest)


def _box(covariance: Covariance, sample: Sample, n_dates: int) -> Array:
    """M ones. A compiled program does not know an automatic M, and has zeros after them."""
    window = covariance.window
    bandwidth = hac.bandwidth_of(window, sample.bandwidth)
    most = int(bandwidth + 1) if xp.eager or not window.automatic else n_dates
    return xp.where(xp.arange(min(most, n_dates)) < span(covariance, sample), 1.0, 0.0)


def _in_time(covariance: Covariance, sample: Sample, rows: Array) -> tuple[Array, Array | None]:
    (series,), present = omega.in_time(replace(covariance, center=False), sample, rows[None])
    return series, present


# The multipliers λ of the moments at one value of the parameters.
#
# They maximise P(λ) = Σ ρ(λ'g) over the terms, where ρ(v) is log(1 - v) for empirical likelihood
# and 1 - exp(v) for exponential tilting (Newey and Smith, 2004). P is concave, and has a maximum if
# and only if zero lies inside the convex hull of the terms.

# Far from the centre of the hull a step can only double λ, so this reaches to its edge.
_MOST_STEPS = 100
# Newton's method doubles the digits, so after a step that moves each factor by less than this
# share, λ is right to rounding.
_LAST_CHANGE = 1e-7
_ENOUGH = 0.1  # a step is kept if P rises by this share of what its gradient promised
_ROUNDING = 1e-13  # of P, as a share of the sizes of its terms


class _Search(NamedTuple):
    multipliers: Array  # (l,): the best so far
    height: Array  # P there
    step: Array  # (l,): to the next trial
    rise: Array  # which the gradient promises for that step
    count: Array
    converged: Array
    unbounded: Array


def rho(method: str, v: Array) -> tuple[Array, Array, Array]:
    """ρ(v), -ρ'(v) and -ρ''(v). A term's probability is in proportion to -ρ'(v), its factor."""
    if method == "el":
        factors = 1 / (1 - v)
        return xp.log1p(-v), factors, factors * factors
    excess = xp.expm1(v)
    return -excess, 1 + excess, 1 + excess


def solve(method: str, terms: Terms, used: Array) -> Array:
    """λ (l,) over the moments `used`, by Newton's method. It is NaN outside the hull."""

    def try_step(last: _Search) -> _Search:
        trial = last.multipliers + last.step
        v = trial @ terms.values
        heights, factors, curvatures = rho(method, v)
        height, rounding = heights @ terms.counts, _ROUNDING * (xp.abs(heights) @ terms.counts)
        step, rise, regular = _newton(terms, used, factors, curvatures)
        change = xp.abs(step @ terms.values) / (1 + xp.abs(v))
        converged = change.max() < _LAST_CHANGE
        # If every term lies on one side of a plane through zero, P rises for ever.
        unbounded = ~regular | ((v.max() <= 0) & (v.min() < 0) & ~converged)
        kept = _Search(trial, height, step, rise, last.count + 1, converged, unbounded)
        halved = last._replace(step=last.step / 2, rise=last.rise / 2, count=last.count + 1)
        better = height + rounding >= last.height + _ENOUGH * last.rise
        return xp.choose(better | (last.count == 0), kept, halved)

    def unfinished(last: _Search) -> Array:
        return ~last.converged & ~last.unbounded & (last.count < _MOST_STEPS)

    none, zero, no = xp.zeros(len(used)), xp.float64(0), xp.bool_(False)
    last = xp.while_loop(unfinished, try_step, _Search(none, zero, none, zero, xp.int32(0), no, no))
    return xp.where(last.converged & ~last.unbounded, last.multipliers + last.step, xp.nan)


def with_derivative(method: str, terms: Terms, used: Array, multipliers: Array) -> Array:
    """One more step from the solution, which gives λ its derivative in the terms."""
    _, factors, curvatures = rho(method, multipliers @ terms.values)
    return multipliers + _newton(terms, used, factors, curvatures)[0]


def _newton(
    terms: Terms, used: Array, factors: Array, curvatures: Array
) -> tuple[Array, Array, Array]:
    """The step, the rise that its gradient promises, and whether the Hessian had its rank."""
    gradient = -(terms.values @ (factors * terms.counts))
    hessian = linalg.inner_products(terms.values * (curvatures * terms.counts), terms.values)
    factor, _ = linalg.inverse_factor(hessian * used * used[:, None])
    whitened = dot(factor, gradient)
    rise = whitened @ whitened
    return dot(whitened, factor), rise, (linalg.kept(factor) == used).all() & xp.isfinite(rise)
