"""Selecting the bandwidth that smooths moments that jump.

A few solver steps alternate with a new width, until the smoothing points span two standard errors
of the efficient estimate. It widens where the moments are flat, so that a far start can converge.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine import criterion, linalg, monitor, steps
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.criterion import Point
from jaxgmm.engine.inexact.smoothing import Smoothing
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver

_STANDARD_ERRORS = 2.0
# As shares of the start. A narrow bandwidth keeps clear of where a model explodes, and if that
# fails a wide one sees past plateaus.
_FIRST_WIDTH, _SECOND_WIDTH = 0.2, 0.6
_MOST_CHANGE = 4.0  # of the width in one round
_ROUNDS, _ITERATIONS = 25, 4
# A round goes no further than so many widths, and if that holds it back the width grows by this
# factor. Longer steps would overshoot onto the plateaus that moments with indicators have.
_LONGEST_MOVE, _WIDER = 2.0, 2.0
_EXPLODED = 1e9  # information that no sample has
_NEAR = 0.25  # of the width: a round need come no nearer to its minimum
# The smoothed mean is still a step function, rough by about this share of a standard error.
_ROUGHNESS = 0.03
# A step has saturated the moments if they move by so many standard errors, and a quarter of it
# moves them by this share as much.
_CLEAR_MOVE, _SATURATED, _MOST_QUARTERS = 4.0, 0.6, 16


class Selection(NamedTuple):
    """The state of the selection from one start."""

    smoothing: Smoothing
    params: Array  # (k,)
    cost: Array
    converged: Array
    rounds: Array


def select(config: Config, sample: Sample, starts: Array) -> tuple[Selection, Array]:
    """The run that ended lowest, and where each of `starts` (count, k) ended."""
    sample = sample.prepare()
    if xp.eager:
        monitor.current.callback.began(1)
    runs = steps.from_each(lambda start: _select_from(config, sample, start), starts)
    best = xp.argmin(xp.where(runs.converged | ~runs.converged.any(), runs.cost, xp.inf))
    return jax.tree.map(lambda each: each[best], runs), runs.params


def _select_from(config: Config, sample: Sample, start: Array) -> Selection:
    lower, upper = config.constraints.limits(len(start))
    axes = np.delete(np.eye(len(start)), config.constraints.fixed_positions, axis=0)  # (f, k)
    unit, silent = xp.eye(len(axes)), xp.zeros((sample.n_moments,) * 2)

    def smoothing_of(width: Array, noise: Array, weight_factor: Array) -> Smoothing:
        lengths = linalg.nonzero(linalg.column_norms(width.T))
        inverse = linalg.pseudo_inverse(width / lengths[:, None])[0] / lengths
        return Smoothing(width, inverse, lower, upper, noise, weight_factor)

    def take_round(last: Selection) -> Selection:
        approximated, width = sample.approximated(last.smoothing), last.smoothing.width
        lengths = linalg.column_norms(width.T)
        longest = xp.where(axes.any(0), _LONGEST_MOVE * lengths, xp.inf)
        low, high = last.params - longest, last.params + longest
        near = replace(config.constraints, bounds=(xp.maximum(lower, low), xp.minimum(upper, high)))
        first_factor, _ = steps.first_factor(config, approximated)
        objective = criterion.weighted(approximated, first_factor, near)
        tolerances = objective.tolerances._replace(spread=_NEAR * width, noise=None)
        objective = replace(objective, tolerances=tolerances)
        minimum = solver.trust_region(objective, last.params, _ITERATIONS)
        point = minimum.point
        information, deviation, weight_factor = _information(config, approximated, point, width)
        unfaithful = ~is_faithful(sample, point.params, point.mean, weight_factor)
        # Points that reach where the model explodes say only that the width is too large.
        usable = xp.isfinite(point.cost) & (xp.abs(information) < _EXPLODED).all()
        # A width that shrank while the solver is still on its way would miss the minimum.
        held_back = ((point.params <= low) | (point.params >= high)).any()
        moved = (xp.abs(point.params - last.params) > lengths).any()
        on_its_way = held_back | (minimum.exhausted & moved)
        factor = _towards_unit(information, xp.where(on_its_way, 1.0, _MOST_CHANGE))
        factor = xp.where(held_back, _WIDER * unit, factor)
        factor = xp.where(usable, factor, unit / _MOST_CHANGE)
        # Where few rows jump the information is itself noisy, so the test slowly gives way.
        leeway = xp.minimum(0.5 + 0.03 * (last.rounds % _ROUNDS), 0.85)
        converged = ~on_its_way & (xp.abs(factor.T @ factor - unit) < leeway).all()
        # A width can be so large that it makes a minimum of its own, with errors to match.
        factor = xp.where(converged & unfaithful, unit / _MOST_CHANGE, factor)
        converged = converged & ~unfaithful
        regular = usable & linalg.kept(weight_factor).all()
        weight_factor = xp.where(regular, weight_factor, last.smoothing.weight_factor)
        smoother = smoothing_of(width @ factor, _ROUGHNESS * deviation, weight_factor)
        params = xp.where(usable, point.params, last.params)
        updated = Selection(smoother, params, point.cost, converged, last.rounds + 1)
        start_over = ~converged & (updated.rounds == _ROUNDS)
        return xp.choose(start_over, begin(_SECOND_WIDTH, _ROUNDS), updated)

    def begin(share: float, rounds: int) -> Selection:
        smoother = smoothing_of(share * (axes * sizes).T, silent, xp.eye(sample.n_moments))
        return Selection(smoother, start, xp.float64(xp.inf), xp.bool_(False), xp.int32(rounds))

    def unfinished(last: Selection) -> Array:
        return ~last.converged & (last.rounds < 2 * _ROUNDS) & xp.isfinite(start).all()

    start, _ = config.constraints.enter(start)
    sizes = xp.minimum(xp.where(start == 0, 1.0, xp.abs(start)), upper - lower)
    sizes = _unsaturated(config, sample, start, _FIRST_WIDTH * sizes * axes) @ axes / _FIRST_WIDTH
    return xp.while_loop(unfinished, take_round, begin(_FIRST_WIDTH, 0))


def is_faithful(sample: Sample, params: Array, smoothed: Array, factor: Array) -> Array:
    """Whether ḡ is within sampling error of its `smoothed` value. `factor` is that of Ω⁻¹."""
    gap = factor @ (sample.approximated(None).mean(params) - smoothed)
    return sample.n_obs * gap @ gap <= 4 + len(gap)


def _unsaturated(config: Config, sample: Sample, start: Array, moves: Array) -> Array:
    """The lengths of `moves` (f, k), each shortened until the moments answer in proportion.

    A start of zero says nothing of a parameter's units, and a step of 0.2 in the coefficient of an
    income in dollars would flip every row.
    """
    errors = linalg.nonzero(xp.sqrt(xp.abs(xp.diag(_cov_of_mean(config, sample, start)))))

    def shortened(step: Array) -> Array:
        def try_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, last = state
            ends = start + xp.stack([step, -step]) / 4.0**count
            high, low = xp.map(lambda end: sample.mean(config.constraints.clip(end)), ends)
            return count + 1, last, linalg.length((high - low) / errors)

        def go_on(state: tuple[Array, ...]) -> Array:
            count, longer, shorter = state
            saturated = (longer > _CLEAR_MOVE) & (shorter > _SATURATED * longer)
            return (count < 2) | (saturated & (count < _MOST_QUARTERS))

        count, _, _ = xp.while_loop(go_on, try_next, (xp.float64(0),) * 3)
        # A jump at the start itself is as large at every step.
        return step.sum() / xp.where(count < _MOST_QUARTERS, 4.0 ** (count - 2), 1.0)

    return xp.map(shortened, moves)


def _cov_of_mean(config: Config, sample: Sample, params: Array) -> Array:
    at_bandwidth = omega.hold_bandwidth(config.covariance, sample, params)
    return omega.moment_cov(config.covariance, at_bandwidth, params) / sample.n_obs


def _information(config: Config, sample: Sample, point: Point, width: Array) -> tuple[Array, ...]:
    """The information (f, f), which the right width makes I, and factors of cov(ḡ) and of Ω⁻¹."""
    cov = _cov_of_mean(config, sample, point.params)
    factor, _ = linalg.inverse_factor(cov)
    jacobian = factor @ point.mean_jacobian
    if config.constraints.restriction is not None:
        # The points must also spread across the constraint, which may be all that fixes b.
        directions = config.constraints.directions(point.params, jacobian, None)
        jacobian = xp.concatenate([jacobian @ directions.projector, directions.blocking])
    scaled = jacobian @ width / _STANDARD_ERRORS
    return scaled.T @ scaled, cov @ factor.T, factor / xp.sqrt(sample.n_obs)


def _towards_unit(information: Array, most_shrink: Array) -> Array:
    """F with F' information F near I, as far as a limited change in each direction allows.

    FF' is (I + H/s²)(H + I/g²)⁻¹, for the limits s on shrinking and g on growing.
    """
    unit = xp.eye(len(information))
    grown, _ = linalg.inverse_factor(information + unit / _MOST_CHANGE**2)
    least = 1 / most_shrink**2
    square = least * unit + (1 - least / _MOST_CHANGE**2) * grown.T @ grown
    factor, _ = linalg.inverse_factor(square)
    return square @ factor.T
