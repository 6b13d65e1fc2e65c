"""The built-in solver: a scaled trust-region least-squares method that runs inside `jit`.

The step is that of Moré (1978), from a QR factorisation. Four things are added:

- Where the residual stays large, Gauss-Newton omits much of the Hessian and crawls. The secant
  update of Dennis, Gay and Welsch (1981) learns the missing part from Jacobians already computed.
- In a narrow curved valley a good step lands on the valley's wall. The solver probes onward from
  there before it gives up on the step.
- The first steps, which decide which minimum is reached, are wary: they do not probe, and they do
  not reverse a parameter's effect for a small gain, which would lead to a mirror image of the fit.
- Near the minimum the change in Q is below its rounding error, so it is taken from the gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine import linalg
from jaxgmm.engine.criterion import Criterion, Minimum, Point, is_settled
from jaxgmm.engine.linalg import choose, dot

_MAX_PROBES = 4
# A probe as long as the step before it would run along the valley and land on the wall again.
_PROBE_SHRINK = 0.4
_WARY_STEPS = 6  # with 3, probes leave the nearest minimum on some of the NIST problems
_MAX_IDLE = 6  # steps at the level of rounding that may fail to shrink the gradient


class _State(NamedTuple):
    best: Point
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


def minimise(criterion: Criterion, start: Array, max_iterations: int) -> Minimum:
    """Minimise from `start` (k,)."""
    k = len(start)
    zero, infinity, none, no = jnp.float64(0), jnp.float64(jnp.inf), jnp.int32(0), jnp.bool_(False)
    state = _State(
        best=criterion.blank(start),
        inverse=jnp.zeros((k, criterion.n_moments)),
        proposal=start,
        predicted=infinity,
        length=zero,
        radius=zero,
        scale=jnp.zeros(k),
        secant=jnp.zeros((k, k)),
        use_secant=no,
        probes=none,
        last_cost=infinity,
        least_gradient=infinity,
        idle=none,
        iterations=none,
        done=no,
    )

    def iterate(state: _State) -> _State:
        trial = criterion.at(state.proposal, state.scale)
        # As a branch, the small algebra is apart from the pass over the data. XLA then runs it in
        # sequence instead of sharing it among threads, which takes a third off a small fit.
        return lax.cond(state.iterations < max_iterations, advance, give_up, state, trial)

    def advance(state: _State, trial: Point) -> _State:
        state = _review(state, trial, max_iterations)
        return _propose(criterion, state, choose(state.probes > 0, trial, state.best))

    def give_up(state: _State, trial: Point) -> _State:
        return state._replace(done=jnp.bool_(True))

    state = lax.while_loop(lambda s: ~s.done, iterate, state)
    return Minimum(state.best, state.inverse, state.iterations, state.iterations >= max_iterations)


def _review(state: _State, trial: Point, max_iterations: int) -> _State:
    """Accept the trial point, probe onward from it, or shrink the region."""
    best, first = state.best, state.iterations == 0
    cost, trial_cost = best.cost, trial.cost
    step = trial.params - best.params
    gradient = dot(best.residual, best.jacobian)
    trial_gradient = dot(trial.residual, trial.jacobian)

    fall = cost - trial_cost
    fine = ~first & (jnp.maximum(jnp.abs(fall), state.predicted) < 1e-7 * cost)
    fall = jnp.where(fine, -(gradient + trial_gradient) @ step / 2, fall)
    ratio = jnp.where(state.predicted > 0, fall / state.predicted, 0.0)
    wary = state.iterations < _WARY_STEPS
    mirrored = ((best.jacobian * trial.jacobian).sum(0) < 0).any()
    ratio = jnp.where(wary & mirrored & (fall < 0.01 * cost), 0.0, ratio)
    accept = first | (ratio > jnp.where(state.probes > 0, 0.25, 1e-4))
    promising = (state.probes == 0) | (trial_cost < state.last_cost / 4)
    probe = ~accept & ~fine & jnp.isfinite(trial_cost) & promising & (state.probes < _MAX_PROBES)
    probe &= ~wary & (state.predicted > 0) & (state.iterations < max_iterations - 1)

    scale = jnp.where(
        accept, jnp.maximum(state.scale, linalg.column_norms(trial.jacobian)), state.scale
    )
    radius = jnp.where(ratio > 0.75, jnp.maximum(state.radius, 2 * state.length), state.radius)
    radius = jnp.where(probe | (ratio > 0.25), radius, state.length * jnp.where(accept, 0.5, 0.25))
    radius = jnp.where(first, _first_radius(trial, scale), radius)

    # Use the secant term only where progress is slow and it would have predicted this step better.
    linear = dot(best.jacobian, step)
    miss = -gradient @ step - linear @ linear / 2 - fall
    curvature = step @ dot(state.secant, step)
    use_secant = (fall < 0.2 * cost) & (jnp.abs(miss - curvature / 2) <= jnp.abs(miss))
    secant = _update_secant(state.secant, step, trial_gradient - gradient, best, trial)

    # Where rounding rules, further steps cannot help.
    unmoved = ~first & (trial.residual == best.residual).all()
    return state._replace(
        best=choose(accept, trial, best),
        radius=radius,
        scale=scale,
        secant=jnp.where(accept & ~first, secant, state.secant),
        use_secant=jnp.where(accept, use_secant & ~first, state.use_secant),
        probes=jnp.where(probe, state.probes + 1, 0),
        last_cost=trial_cost,
        iterations=state.iterations + 1,
        done=(unmoved & ~probe) | (first & ~jnp.isfinite(trial_cost)),
    )


def _first_radius(point: Point, scale: Array) -> Array:
    """Allow a first step as large as the start itself, or as the residual if the start is zero."""
    size, residual = _norm(scale * point.params), _norm(point.residual)
    return jnp.where(size > 1e-8 * residual, size, residual)


def _update_secant(secant: Array, step: Array, change: Array, old: Point, new: Point) -> Array:
    """Make `secant @ step` equal the part of the gradient's `change` that J'J does not explain."""
    target = dot(new.residual, new.jacobian - old.jacobian)
    implied = dot(secant, step)
    sizing = jnp.minimum(1.0, jnp.abs(target @ step) / linalg.nonzero(jnp.abs(implied @ step)))
    error = target - sizing * implied
    along = change / (change @ step)
    half = jnp.outer(error - along * (error @ step) / 2, along)
    return jnp.where(change @ step > 0, sizing * secant + half + half.T, secant)


def _propose(criterion: Criterion, state: _State, point: Point) -> _State:
    """Take the next step from `point`, and decide whether to stop."""
    scale = linalg.nonzero(state.scale)
    matrix, secant = point.jacobian, state.secant
    projector = None if point.directions is None else point.directions.projector
    if point.directions is not None:
        matrix = jnp.concatenate([matrix, point.directions.blocking])
        secant = point.directions.projector.T @ secant @ point.directions.projector
    radius = state.radius * _PROBE_SHRINK**state.probes
    factors, inverse = _damp(matrix / scale, point.residual, radius)
    inverse = inverse / scale[:, None]

    # In the coordinates where the damped J'J is the identity, the secant term is a correction.
    to_params = factors.inverse / scale
    whitened = -dot(factors.basis, point.residual)

    def corrected() -> tuple[Array, Array]:
        root, _ = linalg.inverse_root(jnp.eye(len(scale)) + to_params @ secant @ to_params.T)
        definite = (jnp.diag(root) > 0).all()
        return jnp.where(definite, dot(dot(root, whitened), root), whitened), definite

    wanted = state.use_secant & (state.probes == 0)
    whitened, use_secant = lax.cond(wanted, corrected, lambda: (whitened, jnp.bool_(False)))
    step = dot(whitened, to_params)
    if projector is not None:
        step, inverse = projector @ step, projector @ inverse
    step = step * jnp.minimum(1.0, 1.1 * radius / linalg.nonzero(_norm(scale * step)))
    proposal = criterion.region.clip(point.params + step)

    taken = proposal - point.params
    linear = dot(point.jacobian, taken)
    predicted = -(point.residual + linear / 2) @ linear
    predicted -= jnp.where(use_secant, taken @ dot(secant, taken) / 2, 0.0)

    at_best = state.probes == 0
    gradient = _norm(dot(point.jacobian, dot(inverse, point.residual)))
    rounding = at_best & (jnp.abs(predicted) <= 1e-12 * point.cost)
    idle = state.idle + (rounding & ~(gradient < 0.9 * state.least_gradient))
    stop = is_settled(point, inverse) | (idle >= _MAX_IDLE) | ~(_norm(scale * step) > 0)
    return state._replace(
        inverse=inverse,
        proposal=proposal,
        predicted=jnp.where(at_best, predicted, state.predicted),
        length=jnp.where(at_best, _norm(scale * step), state.length),
        least_gradient=jnp.where(
            rounding, jnp.minimum(state.least_gradient, gradient), state.least_gradient
        ),
        idle=idle,
        done=state.done | (at_best & stop),
    )


def _damp(matrix: Array, residual: Array, radius: Array) -> tuple[linalg.Factors, Array]:
    """Find the damping at which the step fits the region.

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
        length = _norm(step)
        damping = damping + (length / radius - 1) / _norm(dot(inverse, step / length)) ** 2
        return count + 1, damping, length, factors, jnp.where(count == 0, pseudo_inverse, undamped)

    blank = linalg.Factors(jnp.zeros((k, rows)), jnp.zeros((k, k)))
    first = (jnp.int32(0), jnp.float64(linalg.LEAST_DAMPING), jnp.float64(0), blank, blank.basis)
    *_, factors, undamped = lax.while_loop(
        lambda c: (c[0] == 0) | ((c[2] > 1.1 * radius) & (c[0] < 30)), refine, first
    )
    return factors, undamped


def _norm(vector: Array) -> Array:
    return jnp.sqrt(vector @ vector)
