"""The width of the cloud that smooths moments that jump.

A few solver steps and a new width take turns, until the cloud spans two standard errors of the
efficient estimate. It widens where the moments are flat, which is how a far start finds its way.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine import criterion, linalg, monitor, steps
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Recipe
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.criterion import Point
from jaxgmm.engine.inexact.smoothing import Cloud
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver

_STANDARD_ERRORS = 2.0
# As shares of the start. A narrow cloud keeps clear of where a model explodes, and if that fails a
# wide one sees past plateaus.
_FIRST_WIDTH, _SECOND_WIDTH = 0.2, 0.6
_MOST_CHANGE = 4.0  # of the width in one round
_ROUNDS, _ITERATIONS = 25, 4
# A round goes no further than so many widths, and if that holds it back the cloud grows by this
# factor. Longer steps would overshoot onto the plateaus that moments with indicators have.
_REACH, _WIDER = 2.0, 2.0
_EXPLODED = 1e9  # information that no sample has
_NEAR = 0.25  # of the width: a round need come no nearer to its minimum
# The mean over the cloud is still a step function, rough by about this share of a standard error.
_ROUGHNESS = 0.03
# A step has saturated the moments if they move by so many standard errors, and a quarter of it
# moves them by this share as much.
_CLEAR_MOVE, _SATURATED, _MOST_QUARTERS = 4.0, 0.6, 16


class Annealed(NamedTuple):
    cloud: Cloud
    params: Array  # (k,)
    cost: Array
    settled: Array
    rounds: Array


def settle(recipe: Recipe, sample: Sample, starts: Array) -> tuple[Annealed, Array]:
    """The run that ended lowest, and where each of `starts` (count, k) ended."""
    sample = sample.prepare()
    if xp.stepwise:
        monitor.current.watcher.began(1)
    runs = steps.from_each(lambda start: _anneal(recipe, sample, start), starts)
    best = xp.argmin(xp.where(runs.settled | ~runs.settled.any(), runs.cost, xp.inf))
    return jax.tree.map(lambda each: each[best], runs), runs.params


def _anneal(recipe: Recipe, sample: Sample, start: Array) -> Annealed:
    lower, upper = recipe.region.limits(len(start))
    axes = np.delete(np.eye(len(start)), recipe.region.fixed_positions, axis=0)  # (f, k)
    unit, silent = xp.eye(len(axes)), xp.zeros((sample.n_moments,) * 2)

    def cloud_of(width: Array, noise: Array, root: Array) -> Cloud:
        lengths = linalg.nonzero(linalg.column_norms(width.T))
        inverse = linalg.pseudo_inverse(width / lengths[:, None])[0] / lengths
        return Cloud(width, inverse, lower, upper, noise, root)

    def take_round(last: Annealed) -> Annealed:
        tuned, width = sample.tuned(last.cloud), last.cloud.width
        lengths = linalg.column_norms(width.T)
        reach = xp.where(axes.any(0), _REACH * lengths, xp.inf)
        low, high = last.params - reach, last.params + reach
        near = replace(recipe.region, bounds=(xp.maximum(lower, low), xp.minimum(upper, high)))
        problem = criterion.weighted(tuned, steps.first_root(recipe, tuned)[0], near)
        slack = problem.slack._replace(spread=_NEAR * width, noise=None)
        minimum = solver.trust_region(replace(problem, slack=slack), last.params, _ITERATIONS)
        point = minimum.point
        information, deviation, root = _information(recipe, tuned, point, width)
        false = ~is_faithful(sample, point.params, point.mean, root)
        # A cloud that reaches where the model explodes says nothing but that it is too wide.
        usable = xp.isfinite(point.cost) & (xp.abs(information) < _EXPLODED).all()
        # One that shrank while the solver is still on its way would lose sight of the minimum.
        held_back = ((point.params <= low) | (point.params >= high)).any()
        moved = (xp.abs(point.params - last.params) > lengths).any()
        on_its_way = held_back | (minimum.exhausted & moved)
        factor = _towards_unit(information, xp.where(on_its_way, 1.0, _MOST_CHANGE))
        factor = xp.where(held_back, _WIDER * unit, factor)
        factor = xp.where(usable, factor, unit / _MOST_CHANGE)
        # Where few rows jump the information is itself noisy, so the test slowly gives way.
        leeway = xp.minimum(0.5 + 0.03 * (last.rounds % _ROUNDS), 0.85)
        settled = ~on_its_way & (xp.abs(factor.T @ factor - unit) < leeway).all()
        # A cloud can be so wide that it makes a minimum of its own, with errors to match.
        factor, settled = xp.where(settled & false, unit / _MOST_CHANGE, factor), settled & ~false
        root = xp.where(usable & linalg.kept(root).all(), root, last.cloud.root)
        cloud = cloud_of(width @ factor, _ROUGHNESS * deviation, root)
        params = xp.where(usable, point.params, last.params)
        found = Annealed(cloud, params, point.cost, settled, last.rounds + 1)
        return xp.choose(~settled & (found.rounds == _ROUNDS), begin(_SECOND_WIDTH, _ROUNDS), found)

    def begin(share: float, rounds: int) -> Annealed:
        cloud = cloud_of(share * (axes * sizes).T, silent, xp.eye(sample.n_moments))
        return Annealed(cloud, start, xp.float64(xp.inf), xp.bool_(False), xp.int32(rounds))

    def unfinished(last: Annealed) -> Array:
        return ~last.settled & (last.rounds < 2 * _ROUNDS) & xp.isfinite(start).all()

    start, _ = recipe.region.enter(start, 1 / linalg.nonzero(xp.abs(start)))
    sizes = xp.minimum(xp.where(start == 0, 1.0, xp.abs(start)), upper - lower)
    sizes = _unsaturated(recipe, sample, start, _FIRST_WIDTH * sizes * axes) @ axes / _FIRST_WIDTH
    found: Annealed = xp.while_loop(unfinished, take_round, begin(_FIRST_WIDTH, 0))
    return found


def is_faithful(sample: Sample, params: Array, smoothed: Array, root: Array) -> Array:
    """Whether ḡ itself is within sampling error of its `smoothed` value. root' root is Ω⁻¹."""
    gap = root @ (sample.tuned(None).mean(params) - smoothed)
    return sample.n_obs * gap @ gap <= 4 + len(gap)


def _unsaturated(recipe: Recipe, sample: Sample, start: Array, moves: Array) -> Array:
    """The lengths of `moves` (f, k), each shortened until the moments answer in proportion.

    A start of zero says nothing of a parameter's units, and a step of 0.2 in the coefficient of an
    income in dollars would flip every row.
    """
    errors = linalg.nonzero(xp.sqrt(xp.abs(xp.diag(_cov_of_mean(recipe, sample, start)))))

    def shortened(step: Array) -> Array:
        def try_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, last = state
            ends = start + xp.stack([step, -step]) / 4.0**count
            high, low = xp.map(lambda end: sample.mean(recipe.region.clip(end)), ends)
            return count + 1, last, linalg.length((high - low) / errors)

        def go_on(state: tuple[Array, ...]) -> Array:
            count, longer, shorter = state
            saturated = (longer > _CLEAR_MOVE) & (shorter > _SATURATED * longer)
            return (count < 2) | (saturated & (count < _MOST_QUARTERS))

        count, _, _ = xp.while_loop(go_on, try_next, (xp.float64(0),) * 3)
        # A jump at the start itself is as large at every step.
        return step.sum() / xp.where(count < _MOST_QUARTERS, 4.0 ** (count - 2), 1.0)

    return xp.map(shortened, moves)


def _cov_of_mean(recipe: Recipe, sample: Sample, params: Array) -> Array:
    held = omega.hold_bandwidth(recipe.covariance, sample, params)
    return omega.moment_cov(recipe.covariance, held, params) / sample.n_obs


def _information(recipe: Recipe, sample: Sample, point: Point, width: Array) -> tuple[Array, ...]:
    """The information (f, f), which the right width makes I, and roots of cov(ḡ) and of Ω⁻¹."""
    cov = _cov_of_mean(recipe, sample, point.params)
    root, _ = linalg.inverse_root(cov)
    jacobian = root @ point.mean_jacobian
    if recipe.region.restriction is not None:
        # The cloud must also have a width across the constraint, which may be all that fixes b.
        directions = recipe.region.directions(point.params, jacobian, None)
        jacobian = xp.concatenate([jacobian @ directions.projector, directions.blocking])
    scaled = jacobian @ width / _STANDARD_ERRORS
    return scaled.T @ scaled, cov @ root.T, root / xp.sqrt(sample.n_obs)


def _towards_unit(information: Array, most_shrink: Array) -> Array:
    """F with F' information F near I, as far as a limited change in each direction allows.

    FF' is (I + H/s²)(H + I/g²)⁻¹, for the limits s on shrinking and g on growing.
    """
    unit = xp.eye(len(information))
    grown, _ = linalg.inverse_root(information + unit / _MOST_CHANGE**2)
    least = 1 / most_shrink**2
    square = least * unit + (1 - least / _MOST_CHANGE**2) * grown.T @ grown
    root, _ = linalg.inverse_root(square)
    return square @ root.T
