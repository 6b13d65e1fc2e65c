"""An optimiser from optax as a solver. It runs only in compiled mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import xp
from jaxgmm.engine.constraints import solve_within
from jaxgmm.engine.criterion import EXACT, Criterion, Minimum, Point

MAX_OPTAX_ITERATIONS = 20_000
_OPTAX_RESCALE = 200  # iterations between fresh choices of coordinates
_LEAST_FRACTION = 1e-4


class _Run(NamedTuple):
    point: Point
    inverse: Array
    iterations: Array
    fraction: Array  # the share of the distance to the minimum that one unit covers
    stop: Array


def minimise(criterion: Criterion, start: Array, optimiser: Any) -> Minimum:
    """Run an optax optimiser in rounds, each in coordinates where J'J is the identity.

    Those coordinates are also scaled to put the minimum about one unit away, so that a learning
    rate has the same meaning in every model. A round that ends higher is rerun in shorter units.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def begin(point: Point, iterations: Array, fraction: Array, stuck: Array) -> _Run:
        inverse, _ = solve_within(point.jacobian, point.directions)
        stop = stuck | EXACT.covers(point, inverse) | ~jnp.isfinite(point.cost)
        return _Run(point, inverse, iterations, fraction, stop)

    def one_round(run: _Run) -> _Run:
        base, scale = run.point, linalg.column_norms(run.point.jacobian)
        distance = linalg.column_norms(base.jacobian @ (run.inverse @ base.residual))

        def point_at(position: Array) -> Point:
            step = run.inverse @ position * distance * run.fraction
            return criterion.at(base.params + step, scale)

        def measure(point: Point) -> tuple[Array, Array]:
            # Written as a difference, Q keeps more of its digits near the minimum.
            change = (point.residual - base.residual) @ (point.residual + base.residual) / 2
            scaled = change / (distance**2 * run.fraction)
            value = jnp.where(jnp.isfinite(point.cost), scaled, jnp.inf)
            return value, point.residual @ point.jacobian @ run.inverse / distance

        @jax.custom_jvp
        def objective(position: Array) -> Array:
            return measure(point_at(position))[0]

        @objective.defjvp
        def objective_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = measure(point_at(*primals))
            return value, gradient @ tangents[0]

        def update(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, position, state, point, _ = carry
            value, gradient = measure(point)
            step, state = optimiser.update(
                gradient, state, position, value=value, grad=gradient, value_fn=objective
            )
            position, point = _first_finite(point_at, position, step, point)
            solved = ~(linalg.column_norms(measure(point)[1]) > 1e-4)
            return count + 1, position, state, point, solved

        origin = jnp.zeros(criterion.n_moments)
        first = (jnp.int32(0), origin, optimiser.init(origin), base, jnp.bool_(False))
        count, _, _, point, _ = lax.while_loop(
            lambda c: (c[0] < _OPTAX_RESCALE) & ~c[4], update, first
        )
        change = measure(point)[0]
        fraction = jnp.where(change < 0, jnp.minimum(2 * run.fraction, 1.0), run.fraction / 8)
        stuck = ~(change < 0) & ~((change > 0) & (fraction > _LEAST_FRACTION))
        return begin(xp.choose(change < 0, point, base), run.iterations + count, fraction, stuck)

    run = begin(criterion.at(start), jnp.int32(0), jnp.float64(1), jnp.bool_(False))
    run = lax.while_loop(lambda r: ~r.stop & (r.iterations < MAX_OPTAX_ITERATIONS), one_round, run)
    return Minimum(run.point, run.inverse, run.iterations, ~run.stop)


def _first_finite(point_at: Any, position: Array, step: Array, point: Point) -> tuple[Array, Point]:
    """Shorten a step until g is finite at its end. If it never is, stay."""

    def shorten(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        fraction = carry[0] / 4
        return fraction, point_at(position + fraction * step)

    fraction, trial = lax.while_loop(
        lambda c: (c[0] > 1) | (~jnp.isfinite(c[1].cost) & (c[0] > 1e-12)),
        shorten,
        (jnp.float64(4), point),
    )
    moved = (position + fraction * step, trial)
    return xp.choose(jnp.isfinite(trial.cost), moved, (position, point))
