"""The multipliers λ of the moments at one value of the parameters.

They maximise P(λ) = Σ ρ(λ'g) over the terms, where ρ(v) is log(1 - v) for empirical likelihood and
1 - exp(v) for exponential tilting (Newey and Smith, 2004). P is concave, and has a maximum if and
only if zero lies inside the convex hull of the terms.
"""

from typing import NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.tilting.terms import Terms

# Far from the centre of the hull a step can only double λ, so this reaches to its edge.
_MOST_STEPS = 100
# Newton's method doubles the digits, so after a step that moves each factor by less than this
# share, λ is right to rounding.
_LAST_CHANGE = 1e-7
_ENOUGH = 0.1  # a step is kept if P rises by this share of what its slope promised
_ROUNDING = 1e-13  # of P, as a share of the sizes of its terms


class _Search(NamedTuple):
    multipliers: Array  # (l,): the best so far
    height: Array  # P there
    step: Array  # (l,): to the next trial
    rise: Array  # which the slope promises for that step
    count: Array
    found: Array
    lost: Array


def rho(method: str, v: Array) -> tuple[Array, Array, Array]:
    """ρ(v), and less its first two derivatives. The first of those is a term's factor."""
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
        found = change.max() < _LAST_CHANGE
        # If every term lies on one side of a plane through zero, P rises for ever.
        lost = ~regular | ((v.max() <= 0) & (v.min() < 0) & ~found)
        kept = _Search(trial, height, step, rise, last.count + 1, found, lost)
        halved = last._replace(step=last.step / 2, rise=last.rise / 2, count=last.count + 1)
        better = height + rounding >= last.height + _ENOUGH * last.rise
        return xp.choose(better | (last.count == 0), kept, halved)

    def unfinished(last: _Search) -> Array:
        return ~last.found & ~last.lost & (last.count < _MOST_STEPS)

    none, zero, no = xp.zeros(len(used)), xp.float64(0), xp.bool_(False)
    last = xp.while_loop(unfinished, try_step, _Search(none, zero, none, zero, xp.int32(0), no, no))
    return xp.where(last.found & ~last.lost, last.multipliers + last.step, xp.nan)


def following(method: str, terms: Terms, used: Array, multipliers: Array) -> Array:
    """One more step from the solution, which gives λ its derivative in the terms."""
    _, factors, curvatures = rho(method, multipliers @ terms.values)
    return multipliers + _newton(terms, used, factors, curvatures)[0]


def _newton(
    terms: Terms, used: Array, factors: Array, curvatures: Array
) -> tuple[Array, Array, Array]:
    """The step, the rise that its slope promises, and whether the Hessian had its rank."""
    slope = -(terms.values @ (factors * terms.counts))
    hessian = linalg.inner_products(terms.values * (curvatures * terms.counts), terms.values)
    root, _ = linalg.inverse_root(hessian * used * used[:, None])
    whitened = dot(root, slope)
    rise = whitened @ whitened
    return dot(whitened, root), rise, (linalg.kept(root) == used).all() & xp.isfinite(rise)
