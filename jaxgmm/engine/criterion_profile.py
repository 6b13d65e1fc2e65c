"""The criterion of a fit away from its estimate."""

from dataclasses import replace

from jaxgmm.engine import criterion, steps
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config, Solution
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver


def profile(
    config: Config, sample: Sample, solution: Solution, points: Array, held: Array | None
) -> Array:
    """The criterion of the fit's last minimisation at each of `points` (m, k).

    Parameters not marked in `held` (k,) are minimised over, from the point; None holds them all.
    The value is NaN where no minimum was reached, and at points that the model does not allow.
    """
    sample = replace(sample, bandwidth=solution.bandwidth).prepare()
    lower, upper = config.constraints.bounds or (-xp.inf, xp.inf)
    pinned = True if held is None else held

    def at(point: Array) -> Array:
        # Bounds that meet hold a parameter, so one program serves every choice of `held`.
        bounds = xp.where(pinned, point, lower), xp.where(pinned, point, upper)
        constraints = replace(config.constraints, bounds=bounds)
        objective = steps.last_criterion(config, sample, constraints, solution.weight_factor)
        usable = ((lower <= point) & (point <= upper)).all()
        if held is None:
            cost = objective.at(point).cost
        else:
            minimum = solver.minimise(objective, point, replace(config, optimiser=None))
            spread = xp.abs(minimum.inverse) @ xp.abs(minimum.point.residual)
            usable = usable & criterion.is_stationary(minimum, spread, objective.tolerances)
            usable = usable & ~minimum.exhausted
            cost = minimum.point.cost
        return xp.where(usable & xp.isfinite(cost), 2 * sample.n_obs * cost, xp.nan)

    return xp.map(at, points)
