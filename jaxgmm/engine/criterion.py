"""GMM criteria as least-squares problems, Q(b) = ½‖r(b)‖², and the test that one is solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

from jaxgmm.engine import linalg, monitor
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.constraints import Directions, Region
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.inexact.differences import Differences
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.sample import Sample


class Point(NamedTuple):
    """A criterion at one value of the parameters."""

    params: Array  # (k,)
    residual: Array  # (l,): root ḡ, where root' root = W
    jacobian: Array  # (l, k): of the residual, along the allowed directions
    directions: Directions | None
    feasible: Array
    mean: Array  # (l,): ḡ
    mean_jacobian: Array  # (l, k): G

    @property
    def cost(self) -> Array:
        """Q, or infinity where the point is of no use to a solver."""
        cost = self.residual @ self.residual / 2
        usable = self.feasible & xp.isfinite(cost + (self.jacobian**2).sum())
        return xp.where(usable, cost, xp.inf)


class Slack(NamedTuple):
    """How inexact a criterion is, and so how near a solver can come to its minimum."""

    share: float = 1e-8  # of the residual, which the error in the Jacobian turns into a step
    relative: float = 1e-12  # of each parameter
    spread: Array | None = None  # (k, k): a root of the covariance of steps that do not matter
    noise: Array | None = None  # (l, any): a root of the covariance of the noise in the residual
    spans: Callable[[Array], Array] | None = None  # (k,): that noise over these is the Jacobian's

    def step(self, point: Point, inverse: Array) -> Array:
        """The step (k,) that is lost in it."""
        size = xp.abs(point.params)
        rounding = 1e-15 * dot(xp.abs(point.jacobian), size)
        lost = dot(xp.abs(inverse), self.share * xp.abs(point.residual) + rounding)
        for root in (None if self.noise is None else inverse @ self.noise, self.spread):
            lost = lost if root is None else xp.maximum(lost, linalg.column_norms(root.T))
        return lost + self.relative * size

    def covers(self, point: Point, inverse: Array, times: float = 1.0) -> Array:
        """Whether a Gauss-Newton step is lost in so many times the slack."""
        step = dot(inverse, point.residual)
        lost = (xp.abs(step) <= times * self.step(point, inverse)).all()
        if self.spread is None:
            return lost
        # Across a narrow valley, a step that is small in each parameter still matters.
        reach = linalg.length((point.jacobian @ self.spread).ravel())
        return lost & (linalg.length(point.jacobian @ step) <= times * reach)

    def stray(self, point: Point, inverse: Array) -> Array:
        """The step (k,) that noise in the Jacobian alone would suggest."""
        if self.spans is None:
            return 0.0
        gradient = linalg.length(point.residual @ self.noise) / self.spans(point.params)
        return linalg.column_norms((inverse @ inverse.T * gradient).T)

    def blur(self, point: Point) -> Array:
        """The change in Q that is lost in the noise."""
        if self.noise is None:
            return 0.0
        return 3 * (linalg.length(point.residual @ self.noise) + (self.noise**2).sum())


EXACT = Slack()
# A solver that stalls within so many times its slack has still reached the minimum.
_STALL = 10


def slack_of(sample: Sample, root: Array) -> Slack:
    """The slack of a criterion whose weight is about root' root."""
    tuning = sample.moments.tuning
    if tuning is None:
        # An inner fixed point is solved to some 13 digits, and passes fewer on. Where it is
        # large, the last digits would take a tenth of the fit.
        plan = sample.moments.plan
        return Slack(1e-5 if plan.heavy else 1e-7, relative=1e-10) if plan.fixed_points else EXACT
    if not isinstance(tuning, Differences):
        return Slack(1e-5, 1e-9, spread=tuning.width / 50, noise=root @ tuning.noise)
    box, share = sample.moments.box, 1e-5 if tuning.central else 3e-6
    assert box is not None

    def spans(params: Array) -> Array:
        return box.spans.get(tuning.key(params), xp.inf)

    return Slack(share, relative=share / 1e4, noise=root @ tuning.noise, spans=spans)


class Minimum(NamedTuple):
    """Where a solver stopped. Whether that is a minimum is for `is_stationary` to say."""

    point: Point
    inverse: Array  # (k, l): the pseudo-inverse of the point's Jacobian
    iterations: Array
    exhausted: Array  # the solver ran out of iterations
    longest: Array = 0.0  # (k,): the longest that each column of the Jacobian was on the way


@dataclass(frozen=True)
class Criterion:
    """A least-squares problem over a region."""

    linearize: Callable[[Array], tuple[Array, Array, Array, Array]]  # r, its Jacobian, ḡ, G
    measure: Callable[[Array], Array]  # r alone
    region: Region
    n_moments: int
    affine: bool = False
    slack: Slack = EXACT
    n_obs: Array = 1.0
    slopes_are_dear: bool = False
    rough: "Criterion | None" = None  # the same with cheaper slopes, for most of the way
    # One that has a value at more points, the nearer to 1 the argument is, and at 0 is this one.
    eased: "Callable[[Array], Criterion] | None" = None
    ceiling: Array = inf  # give up on an eased minimum above this Q, as less easing only raises it

    def at(self, params: Array, scale: Array | None = None, rival: Point | None = None) -> Point:
        """Evaluate at the nearest point of the region, in units of 1/scale where that is known.

        Where slopes are dear, a point that is clearly worse than `rival` borrows the rival's.
        """
        by_size = 1 / linalg.nonzero(xp.abs(params))
        scale = by_size if scale is None else xp.where(scale > 0, scale, by_size)
        params, feasible = self.region.enter(params, scale)
        if self.slopes_are_dear and rival is not None and xp.isfinite(rival.cost):
            trial = rival._replace(params=params, residual=self.measure(params), feasible=feasible)
            if trial.cost > rival.cost + self.blur(rival):
                return trial
        residual, jacobian, mean, mean_jacobian = self.linearize(params)
        directions = None
        if not self.region.free:
            directions = self.region.directions(params, jacobian, residual)
            jacobian = jacobian @ directions.projector
        return Point(params, residual, jacobian, directions, feasible, mean, mean_jacobian)

    def blur(self, point: Point) -> Array:
        """A change in Q below this has lost half its digits to rounding, or is lost in noise."""
        return 1e-7 * point.cost + self.slack.blur(point)

    def report(self, point: Point) -> None:
        """Tell the watcher of a stepwise fit where the solver stands."""
        if xp.stepwise:
            monitor.current.watcher.reached(point.params, 2 * self.n_obs * point.cost)

    def blank(self, params: Array) -> Point:
        """A point of infinite cost, to start a loop with and so compile `at` only inside it."""
        vector, matrix = xp.zeros(self.n_moments), xp.zeros((self.n_moments, len(params)))
        square = xp.zeros((len(params), len(params)))
        directions = None if self.region.free else Directions(square, square)
        return Point(params, vector, matrix, directions, xp.bool_(False), vector, matrix)


def weighted(sample: Sample, root: Array, region: Region, slope: Array | None = None) -> Criterion:
    """½ ḡ'Wḡ for the fixed weight W = root' root. `slope` is G, if the moments are affine."""

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        mean, jacobian = sample.linearize(params) if slope is None else (sample.mean(params), slope)
        return dot(root, mean), root @ jacobian, mean, jacobian

    def measure(params: Array) -> Array:
        return root @ sample.mean(params)

    exact = Criterion(linearize, measure, region, sample.n_moments, affine=slope is not None)
    return suited(exact, sample, root, lambda other: weighted(other, root, region))


def continuously_updated(
    sample: Sample, covariance: Covariance, region: Region, like: Array
) -> Criterion:
    """½ ḡ'Ω(b)⁻¹ḡ over the moments that the root `like` (l, l) of a nearby Ω⁻¹ has kept."""
    used = linalg.kept(like)

    def weigh(mean: Array, cov: Array) -> tuple[Array, Array]:
        root, _ = linalg.inverse_root(cov * used * used[:, None])
        # Where Ω loses rank the criterion would drop a moment and so look lower.
        return root, root @ mean * xp.where((linalg.kept(root) == used).all(), 1.0, xp.nan)

    def whitened(means: Array, covs: Array) -> tuple[Any, Any]:
        root, residual = weigh(means[0], covs[0])
        halves = root @ covs[1:] @ root.T
        turns = linalg.lower_half(halves + halves.transpose(0, 2, 1))
        return (residual, means[0]), (means[1:] @ root.T - turns @ residual, means[1:])

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        (residual, mean), slopes = omega.with_slopes(covariance, sample, params, whitened)
        return residual, slopes[0].T, mean, slopes[1].T

    def measure(params: Array) -> Array:
        return weigh(sample.mean(params), omega.moment_cov(covariance, sample, params))[1]

    return suited(
        Criterion(linearize, measure, region, sample.n_moments),
        sample,
        like,
        lambda other: continuously_updated(other, covariance, region, like),
    )


def suited(
    plain: Criterion, sample: Sample, root: Array, on: Callable[[Sample], Criterion]
) -> Criterion:
    """The criterion, knowing what its slopes cost and how exact they are."""
    tuning, rough = sample.moments.tuning, None
    if isinstance(tuning, Differences) and tuning.central:
        rough = on(sample.tuned(tuning._replace(central=False)))
    return replace(
        plain,
        slack=slack_of(sample, root),
        n_obs=sample.n_obs,
        slopes_are_dear=xp.stepwise and sample.moments.slopes_are_dear,
        rough=rough,
    )


def is_settled(point: Point, inverse: Array, slack: Slack = EXACT) -> Array:
    """The solvers' stopping rule: a Gauss-Newton step is negligible in every parameter.

    The step is set against what it would be if the residuals did not cancel, against the change
    that rounding the parameters makes, and against the parameter itself. None has units.
    """
    return slack.covers(point, inverse)


def is_stationary(minimum: Minimum, std_errors: Array, slack: Slack = EXACT) -> Array:
    """The test of convergence, the same for every solver and free of units.

    A further Gauss-Newton step must move no parameter by more than 1e-4 of its standard error,
    or else by no more than rounding or noise.
    """
    point, inverse = minimum.point, minimum.inverse
    step = xp.abs(dot(inverse, point.residual))
    negligible = (step <= 1e-4 * std_errors + 1e-12 * xp.abs(point.params)).all()
    lost = slack.covers(point, inverse, 1 if slack is EXACT else _STALL)
    if slack.spans is not None:  # however noisy g is, the minimum must be near
        noisy = _STALL * slack.step(point, inverse) + 3 * slack.stray(point, inverse)
        quiet = _STALL * slack._replace(noise=None).step(point, inverse)
        lost = (step <= xp.minimum(noisy, quiet + std_errors / 2)).all()
    return xp.isfinite(point.cost) & (negligible | lost)
