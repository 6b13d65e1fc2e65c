"""Derivatives of the estimate by the implicit function theorem, not through the iterations.

They take second derivatives of g, which is work for JAX: this runs only in compiled code.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxgmm.engine import derivatives, linalg, singular, steps
from jaxgmm.engine.config import Config, Solution
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import ratio
from jaxgmm.errors import OptionError
from jaxgmm.tracing import flags


@jax.custom_jvp
def solve(config: Config, sample: Sample, start: Array, others: Array | None) -> Solution:
    """`steps.solve`, differentiable in every array of the config and the sample."""
    return steps.solve(config, sample, start, others)


@flags.for_own_code()  # JAX calls this when the user differentiates
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    if not primals[0].smooth:
        raise OptionError(
            "An estimate with smooth=False cannot be differentiated, since JAX sees no slope in a "
            "jump. Smooth g itself, or use fit.influence() or fit.sensitivity()."
        )
    solution = solve(*primals)
    leaves, tree = jax.tree.flatten(primals[:2])
    changes = jax.tree.leaves(tangents[:2], is_leaf=lambda t: isinstance(t, SymbolicZero))
    # Leaving out the arrays that do not move keeps reverse mode out of any `while_loop` in g.
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def follow(*values: Array) -> Solution:
        replaced = dict(zip(moving, values, strict=True))
        moved = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        config, sample = jax.tree.unflatten(tree, moved)
        return retrace(config, sample, primals[0], primals[1], solution)

    _, change = jax.jvp(follow, [leaves[i] for i in moving], [changes[i] for i in moving])
    # A failed fit has no derivative, and `retrace` cannot follow a weight that imposes a moment.
    failed = jnp.where((solution.status == 0) & ~solution.imposed.any(), 1.0, np.nan)
    if not (primals[0].single_step or _weight_is_idle(*primals[:2])):
        failed = jnp.where(solution.cov_status == 0, failed, np.nan)
    change = jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else t * failed, change)
    return solution, change


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def retrace(
    config: Config, sample: Sample, at_config: Config, at_sample: Sample, solution: Solution
) -> Solution:
    """The solution as a function of `config` and `sample`, right to first order.

    `solution` solves `at_config` on `at_sample`. Each step's estimate is one Newton step on its
    first-order conditions, which has the derivative that the implicit function theorem gives.
    """
    first, final = _paths(config, sample, at_config, at_sample, solution)
    sample = _with_bandwidth(config, sample, first, solution)
    (mean, jacobian), tilt = sample.linearize(final), solution.tilt
    if config.tilts and not _weight_is_idle(config, sample):
        tilt, jacobian, cov = ratio.implied(
            config, sample, final, solution.weight_factor, differentiable=True
        )
    else:
        cov = omega.moment_cov(config.covariance, sample, final)
    efficient_factor = linalg.inverse_factor_like(cov, solution.efficient_factor)
    factor = efficient_factor
    if config.single_step:
        factor = steps.first_factor(config, sample, solution)[0]
    elif config.method == "two-step":
        factor = _factor_at(config, sample, first, solution.weight_factor)
    return solution._replace(
        params=final,
        first_params=first,
        mean=mean,
        jacobian=jacobian,
        moment_cov=cov,
        weight_factor=factor,
        efficient_factor=efficient_factor,
        bandwidth=sample.bandwidth,
        tilt=tilt,
    )


def _with_bandwidth(config: Config, sample: Sample, first: Array, solution: Solution) -> Sample:
    used = linalg.kept(solution.efficient_factor) if config.drop_redundant else None
    return omega.hold_bandwidth(config.covariance, sample, first, used)


def _paths(
    config: Config, sample: Sample, at_config: Config, at_sample: Sample, solution: Solution
) -> tuple[Array, Array]:
    """The first and the final estimate as functions of `config` and `sample`."""

    def first_gradient(config: Config, sample: Sample, params: Array) -> Array:
        return _gradient(sample, steps.first_factor(config, sample, solution)[0], params)

    def final_gradient(config: Config, sample: Sample, first: Array, params: Array) -> Array:
        sample = _with_bandwidth(config, sample, first, solution)
        if config.tilts:
            tilt, jacobian, _ = ratio.implied(config, sample, params, solution.weight_factor, True)
            return -tilt.multipliers @ jacobian
        if config.method != "cue":
            weighed_at = first if config.method == "two-step" else params
            factor = _factor_at(config, sample, weighed_at, solution.weight_factor)
            return _gradient(sample, factor, params)
        residual, jacobian = sample.differentiate(
            lambda b: _factor_at(config, sample, b, solution.weight_factor) @ sample.mean(b), params
        )
        return residual @ jacobian

    def newton(now: Callable[..., Array], then: Callable[..., Array], params: Array) -> Array:
        return _newton_step(config, now, at_config, then, at_sample, params)

    first = newton(
        lambda b: first_gradient(config, sample, b),
        lambda b: first_gradient(at_config, at_sample, b),
        solution.first_params,
    )
    if config.single_step or _weight_is_idle(config, sample):
        return first, first

    def moved_gradient(params: Array) -> Array:
        if not sample.moments.plan.forward_only:
            return final_gradient(config, sample, first, params)
        # Reverse mode cannot follow the first estimate into a `while_loop`, and forward mode can.
        _, derivative = at_sample.differentiate(
            lambda b: final_gradient(at_config, at_sample, b, params), solution.first_params
        )
        at_first = final_gradient(config, sample, solution.first_params, params)
        return at_first + derivative @ (first - solution.first_params)

    final = newton(
        moved_gradient,
        lambda b: final_gradient(at_config, at_sample, solution.first_params, b),
        solution.params,
    )
    return first, final


def _weight_is_idle(config: Config, sample: Sample) -> bool:
    return singular.is_exact(config, sample) and config.constraints.bounds is None


def _newton_step(
    config: Config,
    gradient: Callable[[Array], Array],
    at_config: Config,
    at_gradient: Callable[[Array], Array],
    sample: Sample,
    params: Array,
) -> Array:
    """One Newton step for the conditions of `config`, with the matrix of those of `at_config`."""
    k, constraints = len(params), at_config.constraints
    inside = jnp.ones(k, bool)
    if constraints.bounds is not None:
        inside = (constraints.bounds[0] < params) & (params < constraints.bounds[1])
    unknowns = params
    if constraints.restriction is not None:
        normals = (constraints.linearize(params)[1] * inside).T
        multipliers = -linalg.pseudo_inverse(normals)[0] @ at_gradient(params)
        unknowns = jnp.concatenate([params, multipliers])

    def conditions(config: Config, gradient: Callable[[Array], Array], x: Array) -> Array:
        b, stationary, feasible = x[:k], gradient(x[:k]), jnp.zeros(0)
        if config.constraints.restriction is not None:
            feasible, jacobian = config.constraints.linearize(b)
            stationary = stationary + x[k:] @ jacobian
        return jnp.concatenate([jnp.where(inside, stationary, b - params), feasible])

    _, matrix = sample.differentiate(lambda x: conditions(at_config, at_gradient, x), unknowns)
    # Equilibrate the rows, whose units are the inverse of the parameters'.
    columns = linalg.nonzero(jnp.sqrt(jnp.abs(jnp.diag(lax.stop_gradient(matrix)))))
    rows = linalg.nonzero(linalg.column_norms((lax.stop_gradient(matrix) / columns).T))
    inverse = linalg.pseudo_inverse(matrix / rows[:, None])[0] / rows
    return params - (inverse @ conditions(config, gradient, unknowns))[:k]


def _gradient(sample: Sample, factor: Array, params: Array) -> Array:
    mean, jacobian = sample.linearize(params)
    return (factor @ mean) @ (factor @ jacobian)


def _factor_at(config: Config, sample: Sample, params: Array, like: Array) -> Array:
    return linalg.inverse_factor_like(omega.moment_cov(config.covariance, sample, params), like)


@derivatives.or_explained()
def row_influence(config: Config, sample: Sample, solution: Solution) -> Array:
    """n times the derivative of the estimate in each row's count, shape (k, rows)."""
    counts = jnp.ones(sample.n_rows) if sample.counts is None else sample.counts

    def params(counts: Array) -> Array:
        return _paths(config, replace(sample, counts=counts), config, sample, solution)[1]

    return jax.jacrev(params)(counts) * sample.n_obs
