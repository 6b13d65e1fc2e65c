"""The moments of a factor model, with each beta as a parameter.

Each function gives the moments, the columns that they read, and the nuisance parameters' estimate.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.data.memory import own_copy
from jaxgmm.engine.moments.traced import Moments
from jaxgmm.models.pricing.two_passes import TwoPasses
from jaxgmm.tracing.capture import trace

Stack = tuple[Moments, tuple[np.ndarray, ...], np.ndarray]


def of_true_model(passes: TwoPasses) -> Stack:
    """R = Xλ + β(f - μ) + ε, with E[ε] = 0, E[εf'] = 0 and E[f] = μ. J has N - k df."""

    def moments(returns: Array, f: Array, premia: Array, betas: Array, mean: Array) -> list[Array]:
        errors = returns - _design(passes, betas) @ premia - betas @ (f - mean)
        return [errors, jnp.outer(errors, f - mean), f - mean]

    return _stack(passes, moments, passes.betas, passes.mean_factors)


def of_both_passes(passes: TwoPasses) -> Stack:
    """The first-order conditions of the two passes, which hold under a false model too."""

    def moments(
        returns: Array, f: Array, premia: Array, betas: Array, alphas: Array, *of_gls: Array
    ) -> list[Array]:
        errors, design = returns - alphas - betas @ f, _design(passes, betas)
        first, gaps = [errors, jnp.outer(errors, f)], returns - design @ premia
        if not of_gls:
            return [*first, gaps @ design @ passes.free]
        mean, weighed = of_gls  # the mean returns, and W times the pricing errors
        centred = returns - mean
        of_weight = [centred, centred * (centred @ weighed) - gaps]
        return [*first, *of_weight, weighed @ design @ passes.free]

    of_gls = (passes.mean_returns, passes.weight @ passes.errors) if passes.model.gls else ()
    return _stack(passes, moments, passes.betas, passes.alphas, *of_gls)


def _design(passes: TwoPasses, betas: Array) -> Array:
    return jnp.hstack([jnp.ones((len(betas), int(passes.model.intercept))), betas])


def _stack(passes: TwoPasses, function: Callable[..., list[Array]], *nuisance: np.ndarray) -> Stack:
    """`function` takes one period's returns and factors, the premia, and each of `nuisance`."""
    estimates = (passes.premia, *nuisance)
    flat, ends = np.concatenate(estimates, axis=None), np.cumsum([x.size for x in estimates])

    def moments(returns: Array, factors: Array, params: Array) -> list[Array]:
        pairs = zip(jnp.split(params, ends[:-1]), estimates, strict=True)
        parts = function(returns, factors, *(part.reshape(like.shape) for part, like in pairs))
        return [jnp.concatenate([part.ravel() for part in parts])]

    columns = tuple(own_copy(series.T, np.float64) for series in passes.data[:2])
    traced = trace(moments, columns[0][0], columns[1][0], flat)
    return Moments.of(traced, False), columns, flat[ends[0] :]
