"""Minimising a criterion: in closed form, by the built-in trust-region method, or by optax."""

from dataclasses import replace
from typing import NamedTuple, Protocol

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.criterion import EXACT, Criterion, Minimum, Point
from jaxgmm.engine.linalg import dot, length
from jaxgmm.engine.solvers import optax_rounds

_REFINEMENTS = 4


def closed_form(criterion: Criterion, start: Array) -> Minimum:
    """Solve affine moments by least squares, then remove the rounding that the data still show."""
    # The Jacobian does not depend on the point, so this costs no pass over the data.
    inverse, _ = linalg.pseudo_inverse(criterion.at(start).jacobian)

    def refine(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        count, point = carry
        point = criterion.at(point.params - linalg.dot(inverse, point.residual))
        criterion.report(point)
        return count + 1, point

    def unconverged(carry: tuple[Array, Point]) -> Array:
        count, point = carry
        more = xp.isfinite(point.cost) & ~EXACT.covers(point, inverse) & (count <= _REFINEMENTS)
        return (count == 0) | more

    _, point = xp.while_loop(unconverged, refine, (xp.int32(0), criterion.blank(start)))
    return Minimum(point, inverse, xp.int32(0), xp.bool_(False))


# Minimising in other coordinates, where a model's own parameters have a pole in the way.


class Coordinates(Protocol):
    """A change from b (k,) to x (k,), in which the moments are smooth. It is compared by value."""

    def holding(self, positions: tuple[int, ...]) -> "Coordinates | None":
        """Coordinates that leave these entries of b as they are, or None if none are needed."""

    def from_params(self, params: Array) -> Array:
        """x at b."""

    def to_params(self, x: Array) -> tuple[Array, Array]:
        """b at x, and its Jacobian (k, k)."""


def within(constraints: Constraints, coordinates: Coordinates | None) -> Coordinates | None:
    """Coordinates that leave the fixed parameters alone, or None under any other restriction."""
    if coordinates is None:
        return None
    if constraints.restriction is None:
        return coordinates.holding(())
    given = constraints.restriction.as_values
    return None if given is None else coordinates.holding(given.positions)


def changed(criterion: Criterion, coordinates: Coordinates) -> Criterion:
    """The criterion as a function of x, with no bounds."""

    def linearize(x: Array) -> tuple[Array, Array, Array, Array]:
        params, derivative = coordinates.to_params(x)
        residual, jacobian, mean, mean_jacobian = criterion.linearize(params)
        return residual, jacobian @ derivative, mean, mean_jacobian @ derivative

    def measure(x: Array) -> Array:
        return criterion.measure(coordinates.to_params(x)[0])

    constraints = replace(criterion.constraints, bounds=None)
    return replace(
        criterion, linearize=linearize, measure=measure, constraints=constraints, rough=None
    )


# The built-in solver: a scaled trust-region least-squares method.
#
# The step is that of Moré (1978), from a QR factorisation. Four things are added:
#
# - Where the residual stays large, Gauss-Newton omits much of the Hessian and crawls. The secant
#   update of Dennis, Gay and Welsch (1981) learns the missing part from Jacobians already computed.
# - In a narrow curved valley a good step lands on the valley's wall. The solver probes onward from
#   there before it gives up on the step.
# - The first steps, which decide which minimum is reached, are wary: they do not probe, and they do
#   not reverse a parameter's effect for a small gain, which would lead to the fit's mirror image.
# - Near the minimum the change in Q is below its rounding error, so it is taken from the gradients.

# A step's merit is the fall in Q over the fall that was predicted. These bounds and factors are the
# usual ones for a trust region.
_ACCEPTABLE = 1e-4  # any real progress is kept
_POOR = 0.25  # below this the model of Q has failed, and the trust region shrinks
_GOOD = 0.75  # above this the model can be trusted further
_GROW, _SHRINK_ACCEPTED, _SHRINK_REJECTED = 2.0, 0.5, 0.25  # the new radius over the step's length
_OVERSHOOT = 1.1  # a step may pass the radius by this factor, which saves factorisations
_MAX_DAMPINGS = 30  # the search for the damping takes a few rounds; this only ends a hopeless one
_NO_SIZE = 1e-8  # a start that moves the residual by less than this share of it counts as zero

_MAX_PROBES = 4
# A probe as long as the step before it would run along the valley and land on the wall again.
_PROBE_SHRINK = 0.4
_PROBE_GAIN = 4  # a probe is followed by another only if it divided Q by this much

_WARY_STEPS = 6  # with 3, probes leave the nearest minimum on some of the NIST problems
_WORTH_A_MIRROR = 0.01  # the share of Q that a wary step must gain to reverse a parameter's effect

# On a small residual Gauss-Newton gains more than this share of Q a step, and needs no help.
_SLOW = 0.2
_ROUNDING = 1e-12  # a predicted fall below this share of Q is rounding altogether
_LESS_GRADIENT = 0.9  # such a step still helps if it cuts the least gradient so far to this share
_MAX_IDLE = 6  # steps at the level of rounding that may fail to do so


class _State(NamedTuple):
    best: Point
    cost: Array  # Q at `best`
    inverse: Array  # (k, l): the pseudo-inverse of the Jacobian at the last point stepped from
    proposal: Array  # (k,): the next point to evaluate
    predicted: Array  # the fall in Q that the step from `best` promised
    length: Array  # of that step, scaled
    radius: Array
    scale: Array  # (k,): the longest that each column of the Jacobian has been
    secant: Array  # (k, k): the estimate of the Hessian less J'J
    use_secant: Array
    probes: Array  # how many probes lie between `best` and `proposal`
    last_cost: Array
    least_gradient: Array
    idle: Array
    iterations: Array
    done: Array


def trust_region(criterion: Criterion, start: Array, max_iterations: int) -> Minimum:
    """Minimise from `start` (k,)."""
    k = len(start)
    zero, infinity, none, no = xp.float64(0), xp.float64(xp.inf), xp.int32(0), xp.bool_(False)
    state = _State(
        best=criterion.blank(start),
        cost=infinity,
        inverse=xp.zeros((k, criterion.n_moments)),
        proposal=start,
        predicted=infinity,
        length=zero,
        radius=zero,
        scale=xp.zeros(k),
        secant=xp.zeros((k, k)),
        use_secant=no,
        probes=none,
        last_cost=infinity,
        least_gradient=infinity,
        idle=none,
        iterations=none,
        done=no,
    )

    def iterate(state: _State) -> _State:
        trial = criterion.at(state.proposal, state.scale, state.best)
        state = _review(criterion, state, trial, max_iterations)
        criterion.report(state.best)
        return _propose(criterion, state, xp.choose(state.probes > 0, trial, state.best))

    state = xp.while_loop(lambda s: ~s.done & (s.iterations < max_iterations), iterate, state)
    exhausted = state.iterations >= max_iterations
    return Minimum(state.best, state.inverse, state.iterations, exhausted, state.scale)


def _review(criterion: Criterion, state: _State, trial: Point, max_iterations: int) -> _State:
    """Accept the trial point, probe onward from it, or shrink the trust region."""
    best, first, trial_cost = state.best, state.iterations == 0, trial.cost
    step = trial.params - best.params
    gradient = dot(best.residual, best.jacobian)
    trial_gradient = dot(trial.residual, trial.jacobian)

    fall = state.cost - trial_cost
    in_noise = ~first & (xp.maximum(xp.abs(fall), state.predicted) < criterion.noise_floor(best))
    fall = xp.where(in_noise, -(gradient + trial_gradient) @ step / 2, fall)
    merit = _merit(state, trial, fall)
    accept = first | (merit > xp.where(state.probes > 0, _POOR, _ACCEPTABLE))
    probe = ~accept & ~in_noise & _worth_a_probe(state, trial_cost, max_iterations)

    longest = xp.maximum(state.scale, linalg.column_norms(trial.jacobian))
    scale = xp.choose(accept, longest, state.scale)
    radius = _next_radius(state, merit, accept, probe)
    change = trial_gradient - gradient
    if trial.curvature is not None:
        secant, use_secant = trial.curvature, xp.bool_(True)
    else:
        if criterion.rotates:  # two Jacobians cannot then be compared, but their squares can
            target = change - dot(dot(trial.jacobian, step), trial.jacobian)
        else:
            target = dot(trial.residual, trial.jacobian - best.jacobian)
        secant = xp.choose(first, state.secant, _update_secant(state.secant, step, change, target))
        use_secant = ~first & _secant_helps(state, step, gradient, fall)

    # Where rounding rules, further steps cannot help.
    unmoved = ~first & (trial.residual == best.residual).all()
    return state._replace(
        best=xp.choose(accept, trial, best),
        cost=xp.choose(accept, trial_cost, state.cost),
        radius=xp.choose(first, _first_radius(trial, scale), radius),
        scale=scale,
        secant=xp.choose(accept, secant, state.secant),
        use_secant=xp.choose(accept, use_secant, state.use_secant),
        probes=(state.probes + 1) * probe,
        last_cost=trial_cost,
        iterations=state.iterations + 1,
        done=(unmoved & ~probe) | (first & ~xp.isfinite(trial_cost)),
    )


def _merit(state: _State, trial: Point, fall: Array) -> Array:
    """The fall over the predicted one, or zero for an early step to a mirror image."""
    merit = xp.where(state.predicted > 0, fall / state.predicted, 0.0)
    mirrored = ((state.best.jacobian * trial.jacobian).sum(0) < 0).any()
    rash = (state.iterations < _WARY_STEPS) & mirrored & (fall < _WORTH_A_MIRROR * state.cost)
    return xp.where(rash, 0.0, merit)


def _worth_a_probe(state: _State, trial_cost: Array, max_iterations: int) -> Array:
    """Whether to step onward from a point that was not accepted."""
    promising = (state.probes == 0) | (trial_cost < state.last_cost / _PROBE_GAIN)
    allowed = (state.iterations >= _WARY_STEPS) & (state.iterations < max_iterations - 1)
    usable = xp.isfinite(trial_cost) & (state.predicted > 0)
    return promising & allowed & usable & (state.probes < _MAX_PROBES)


def _next_radius(state: _State, merit: Array, accept: Array, probe: Array) -> Array:
    grown = xp.where(merit > _GOOD, xp.maximum(state.radius, _GROW * state.length), state.radius)
    shrunk = state.length * xp.where(accept, _SHRINK_ACCEPTED, _SHRINK_REJECTED)
    return xp.where(probe | (merit > _POOR), grown, shrunk)


def _first_radius(point: Point, scale: Array) -> Array:
    """Allow a first step as large as the start itself, or as the residual if the start is zero."""
    size, residual = length(scale * point.params), length(point.residual)
    return xp.where(size > _NO_SIZE * residual, size, residual)


def _secant_helps(state: _State, step: Array, gradient: Array, fall: Array) -> Array:
    """Whether progress is slow, and the secant term would have predicted this step better."""
    linear = dot(state.best.jacobian, step)
    miss = -gradient @ step - linear @ linear / 2 - fall
    curvature = step @ dot(state.secant, step)
    return (fall < _SLOW * state.cost) & (xp.abs(miss - curvature / 2) <= xp.abs(miss))


def _update_secant(secant: Array, step: Array, change: Array, target: Array) -> Array:
    """Make `secant @ step` equal `target`, the part of the gradient's `change` beyond J'J."""
    implied = dot(secant, step)
    sizing = xp.minimum(1.0, xp.abs(target @ step) / linalg.nonzero(xp.abs(implied @ step)))
    error, curvature = target - sizing * implied, change @ step
    along = change / curvature
    half = (error - along * (error @ step) / 2)[:, None] * along
    return xp.choose(curvature > 0, sizing * secant + half + half.T, secant)


def _propose(criterion: Criterion, state: _State, point: Point) -> _State:
    """Take the next step from `point`, and decide whether to stop."""
    scale = linalg.nonzero(state.scale)
    step, inverse, secant = _step(state, point, scale)
    proposal = criterion.constraints.clip(point.params + step)

    taken, size = proposal - point.params, length(scale * step)
    linear = dot(point.jacobian, taken)
    predicted = -(point.residual + linear / 2) @ linear - taken @ dot(secant, taken) / 2

    at_best, tolerances = state.probes == 0, criterion.tolerances
    gradient = length(dot(point.jacobian, dot(inverse, point.residual)))
    lost = _ROUNDING * state.cost + tolerances.noise_floor(point)
    rounding = at_best & (xp.abs(predicted) <= lost)
    idle = state.idle + (rounding & ~(gradient < _LESS_GRADIENT * state.least_gradient))
    stop = tolerances.covers(point, inverse) | (idle >= _MAX_IDLE) | ~(size > 0)
    if tolerances.spans is not None:
        stray = tolerances.step(point, inverse) + tolerances.stray(point, inverse)
        stop |= rounding & (xp.abs(dot(inverse, point.residual)) <= stray).all()
    least_gradient = xp.minimum(state.least_gradient, gradient)
    return state._replace(
        inverse=inverse,
        proposal=proposal,
        predicted=xp.choose(at_best, predicted, state.predicted),
        length=xp.choose(at_best, size, state.length),
        least_gradient=xp.choose(rounding, least_gradient, state.least_gradient),
        idle=idle,
        done=state.done | (at_best & stop),
    )


def _step(state: _State, point: Point, scale: Array) -> tuple[Array, Array, Array]:
    """The step within the trust region, the undamped pseudo-inverse, and the secant term used."""
    matrix, secant, directions = point.jacobian, state.secant, point.directions
    if directions is not None:
        matrix = xp.concatenate([matrix, directions.blocking])
        secant = directions.projector.T @ secant @ directions.projector
    radius = state.radius * _PROBE_SHRINK**state.probes
    factors, inverse = _damp(matrix / scale, point.residual, radius)
    inverse = inverse / scale[:, None]

    # In the coordinates where the damped J'J is the identity, the secant term is a correction.
    to_params = factors.inverse / scale
    whitened = -dot(factors.basis, point.residual)

    def corrected() -> tuple[Array, Array]:
        factor, _ = linalg.inverse_factor(xp.eye(len(scale)) + to_params @ secant @ to_params.T)
        definite = (xp.diag(factor) > 0).all()
        return xp.choose(definite, dot(dot(factor, whitened), factor), whitened), definite

    wanted = state.use_secant & (state.probes == 0)
    whitened, used = xp.cond(wanted, corrected, lambda: (whitened, xp.bool_(False)))
    step = dot(whitened, to_params)
    if directions is not None:
        step, inverse = directions.projector @ step, directions.projector @ inverse
    step = step * xp.minimum(1.0, _OVERSHOOT * radius / linalg.nonzero(length(scale * step)))
    return step, inverse, xp.where(used, secant, 0.0)


def _damp(matrix: Array, residual: Array, radius: Array) -> tuple[linalg.Factors, Array]:
    """Find the damping at which the step fits the trust region.

    Returns the factors there, and the undamped pseudo-inverse. Newton's method on 1/length
    approaches the answer from below, so it needs no safeguard.
    """
    rows, k = len(residual), matrix.shape[1]
    Carry = tuple[Array, Array, Array, linalg.Factors, Array]

    def refine(carry: Carry) -> Carry:
        count, damping, _, _, undamped = carry
        basis, inverse = linalg.factor(matrix, damping)
        factors = linalg.Factors(basis[:, :rows], inverse)
        pseudo_inverse = factors.pseudo_inverse
        step = dot(pseudo_inverse, residual)
        size = length(step)
        damping = damping + (size / radius - 1) / length(dot(inverse, step / size)) ** 2
        return count + 1, damping, size, factors, xp.choose(count == 0, pseudo_inverse, undamped)

    def too_long(carry: Carry) -> Array:
        count, _, size, _, _ = carry
        return (count == 0) | ((size > _OVERSHOOT * radius) & (count < _MAX_DAMPINGS))

    blank = linalg.Factors(xp.zeros((k, rows)), xp.zeros((k, k)))
    first = (xp.int32(0), xp.float64(linalg.LEAST_DAMPING), xp.float64(0), blank, blank.basis)
    *_, factors, undamped = xp.brief_loop(too_long, refine, first)
    return factors, undamped


# Which solver minimises a criterion: a closed form, the built-in one, or one from optax.

_MOST_ROUNDS, _FIRST_SHARE, _LEAST_GAIN = 60, 1 / 64, 2e-3
_EASED_ITERATIONS = 30  # an eased criterion only shows the way, so its minimum need not be reached


class _Easing(NamedTuple):
    rounds: Array
    share: Array  # by which the next round eases the criterion
    reached: Array  # the least share at which it had a value
    minimum: Minimum


def minimise(criterion: Criterion, start: Array, config: Config) -> Minimum:
    """Minimise from `start` (k,) with the config's solver."""
    if criterion.eased is not None:
        return _easing(criterion, start, config)
    return _plain(criterion, start, config, config.max_iterations)


def _easing(criterion: Criterion, start: Array, config: Config) -> Minimum:
    """Minimise a criterion that may be NaN at the start, by following less and less eased ones.

    If their minima lead to no point where it is finite, the residual of the result is NaN.
    """

    def take_round(last: _Easing) -> _Easing:
        assert criterion.eased is not None
        limit = xp.where(last.share > 0, _EASED_ITERATIONS, config.max_iterations)
        minimum = _plain(criterion.eased(last.share), last.minimum.point.params, config, limit)
        minimum = minimum._replace(iterations=last.minimum.iterations + minimum.iterations)
        valued, gain = xp.isfinite(minimum.point.cost), last.reached - last.share
        # At first ease as little as will do, since a much eased criterion leads far from the start.
        gently = xp.where(last.reached < 1, 1.0, xp.maximum(4 * last.share, _FIRST_SHARE))
        share = xp.where(valued, last.share - 2 * gain, xp.minimum(last.share + gain / 2, gently))
        reached = xp.where(valued, last.share, last.reached)
        return _Easing(last.rounds + 1, xp.maximum(share, 0.0), reached, minimum)

    def unfinished(last: _Easing) -> Array:
        point, hopeful = last.minimum.point, last.reached - last.share > _LEAST_GAIN * last.reached
        usable = xp.isfinite(point.params + point.mean.sum()).all()
        hopeful &= ~(xp.isfinite(point.cost) & (point.cost > criterion.ceiling))
        return (last.rounds == 0) | (usable & hopeful & (last.rounds < _MOST_ROUNDS))

    none, inverse = xp.int32(0), xp.zeros((len(start), criterion.n_moments))
    blank = Minimum(criterion.blank(start), inverse, none, xp.bool_(False), xp.zeros(len(start)))
    first = _Easing(none, xp.float64(0), xp.float64(1), blank)
    _, _, reached, minimum = xp.while_loop(unfinished, take_round, first)
    residual = xp.where(reached > 0, xp.nan, minimum.point.residual)
    return minimum._replace(point=minimum.point._replace(residual=residual))


def _plain(criterion: Criterion, start: Array, config: Config, limit: Array) -> Minimum:
    """Minimise in the config's coordinates, if it has any, and from there in b itself."""
    if (change := within(criterion.constraints, config.coordinates)) is not None:
        start, _ = criterion.constraints.enter(start, xp.ones(len(start)))
        point = _descend(changed(criterion, change), change.from_params(start), config, limit).point
        params = criterion.constraints.clip(change.to_params(point.params)[0])
        start = xp.where(xp.isfinite(point.cost), params, start)
    return _descend(criterion, start, config, limit)


def _descend(criterion: Criterion, start: Array, config: Config, limit: Array) -> Minimum:
    if config.optimiser is not None:
        return optax_rounds.minimise(criterion, start, config.optimiser)
    if criterion.affine and criterion.constraints.free:
        return closed_form(criterion, start)
    if criterion.rough is not None:
        near = trust_region(criterion.rough, start, limit)
        if near.exhausted:
            return near
        last = trust_region(criterion, near.point.params, limit)
        return last._replace(iterations=near.iterations + last.iterations)
    return trust_region(criterion, start, limit)
