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
from jaxgmm.engine.config import Recipe, Solution
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import ratio
from jaxgmm.errors import OptionError
from jaxgmm.tracing import flags


@jax.custom_jvp
def solve(recipe: Recipe, sample: Sample, start: Array, others: Array | None) -> Solution:
    """`steps.solve`, differentiable in every array of the recipe and the sample."""
    return steps.solve(recipe, sample, start, others)


@flags.for_own_code()  # JAX calls this when the user differentiates
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    if not primals[0].smooth:
        raise OptionError(
            "An estimate with smooth=False cannot be differentiated, since JAX sees no slope in a "
            "jump. Smooth g itself, or use fit.influence() or fit.sensitivity()."
        )
    found = solve(*primals)
    leaves, tree = jax.tree.flatten(primals[:2])
    changes = jax.tree.leaves(tangents[:2], is_leaf=lambda t: isinstance(t, SymbolicZero))
    # Leaving out the arrays that do not move keeps reverse mode out of any `while_loop` in g.
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def follow(*values: Array) -> Solution:
        replaced = dict(zip(moving, values, strict=True))
        moved = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        recipe, sample = jax.tree.unflatten(tree, moved)
        return retrace(recipe, sample, primals[0], primals[1], found)

    _, change = jax.jvp(follow, [leaves[i] for i in moving], [changes[i] for i in moving])
    # A failed fit has no derivative, and `retrace` cannot follow a weight that imposes a moment.
    failed = jnp.where((found.status == 0) & ~found.imposed.any(), 1.0, np.nan)
    if not (primals[0].single_step or _weight_is_idle(*primals[:2])):
        failed = jnp.where(found.cov_status == 0, failed, np.nan)
    return found, jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else t * failed, change)


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def retrace(
    recipe: Recipe, sample: Sample, at_recipe: Recipe, at_sample: Sample, found: Solution
) -> Solution:
    """The solution as a function of `recipe` and `sample`, right to first order.

    `found` solves `at_recipe` on `at_sample`. Each step's estimate is one Newton step on its
    first-order conditions, which has the derivative that the implicit function theorem gives.
    """
    first, final = _paths(recipe, sample, at_recipe, at_sample, found)
    sample = _with_bandwidth(recipe, sample, first, found)
    (mean, jacobian), tilt = sample.linearize(final), found.tilt
    if recipe.tilts and not _weight_is_idle(recipe, sample):
        tilt, jacobian, cov = ratio.implied(recipe, sample, final, found.root, differentiable=True)
    else:
        cov = omega.moment_cov(recipe.covariance, sample, final)
    efficient_root = _root_of(cov, found.efficient_root)
    root = efficient_root
    if recipe.single_step:
        root = steps.first_root(recipe, sample, found)[0]
    elif recipe.method == "two-step":
        root = _root_at(recipe, sample, first, found.root)
    return found._replace(
        params=final,
        first_params=first,
        mean=mean,
        jacobian=jacobian,
        moment_cov=cov,
        root=root,
        efficient_root=efficient_root,
        bandwidth=sample.bandwidth,
        tilt=tilt,
    )


def _with_bandwidth(recipe: Recipe, sample: Sample, first: Array, found: Solution) -> Sample:
    used = linalg.kept(found.efficient_root) if recipe.drop_redundant else None
    return omega.hold_bandwidth(recipe.covariance, sample, first, used)


def _paths(
    recipe: Recipe, sample: Sample, at_recipe: Recipe, at_sample: Sample, found: Solution
) -> tuple[Array, Array]:
    """The first and the final estimate as functions of `recipe` and `sample`."""

    def first_gradient(recipe: Recipe, sample: Sample, params: Array) -> Array:
        return _gradient(sample, steps.first_root(recipe, sample, found)[0], params)

    def final_gradient(recipe: Recipe, sample: Sample, first: Array, params: Array) -> Array:
        sample = _with_bandwidth(recipe, sample, first, found)
        if recipe.tilts:
            tilt, jacobian, _ = ratio.implied(recipe, sample, params, found.root, True)
            return -tilt.multipliers @ jacobian
        if recipe.method != "cue":
            weighed_at = first if recipe.method == "two-step" else params
            return _gradient(sample, _root_at(recipe, sample, weighed_at, found.root), params)
        residual, jacobian = sample.differentiate(
            lambda b: _root_at(recipe, sample, b, found.root) @ sample.mean(b), params
        )
        return residual @ jacobian

    def newton(now: Callable[..., Array], then: Callable[..., Array], params: Array) -> Array:
        return _newton_step(recipe, now, at_recipe, then, at_sample, params)

    first = newton(
        lambda b: first_gradient(recipe, sample, b),
        lambda b: first_gradient(at_recipe, at_sample, b),
        found.first_params,
    )
    if recipe.single_step or _weight_is_idle(recipe, sample):
        return first, first

    def moved_gradient(params: Array) -> Array:
        if not sample.moments.plan.forward_only:
            return final_gradient(recipe, sample, first, params)
        # Reverse mode cannot follow the first estimate into a `while_loop`, and forward mode can.
        _, slope = at_sample.differentiate(
            lambda b: final_gradient(at_recipe, at_sample, b, params), found.first_params
        )
        held = final_gradient(recipe, sample, found.first_params, params)
        return held + slope @ (first - found.first_params)

    final = newton(
        moved_gradient,
        lambda b: final_gradient(at_recipe, at_sample, found.first_params, b),
        found.params,
    )
    return first, final


def _weight_is_idle(recipe: Recipe, sample: Sample) -> bool:
    return singular.is_exact(recipe, sample) and recipe.region.bounds is None


def _newton_step(
    recipe: Recipe,
    gradient: Callable[[Array], Array],
    at_recipe: Recipe,
    at_gradient: Callable[[Array], Array],
    sample: Sample,
    params: Array,
) -> Array:
    """One Newton step for the conditions of `recipe`, with the matrix of those of `at_recipe`."""
    k, region = len(params), at_recipe.region
    inside = jnp.ones(k, bool)
    if region.bounds is not None:
        inside = (region.bounds[0] < params) & (params < region.bounds[1])
    unknowns = params
    if region.restriction is not None:
        normals = (region.linearize(params)[1] * inside).T
        multipliers = -linalg.pseudo_inverse(normals)[0] @ at_gradient(params)
        unknowns = jnp.concatenate([params, multipliers])

    def conditions(recipe: Recipe, gradient: Callable[[Array], Array], x: Array) -> Array:
        b, stationary, feasible = x[:k], gradient(x[:k]), jnp.zeros(0)
        if recipe.region.restriction is not None:
            feasible, slope = recipe.region.linearize(b)
            stationary = stationary + x[k:] @ slope
        return jnp.concatenate([jnp.where(inside, stationary, b - params), feasible])

    _, matrix = sample.differentiate(lambda x: conditions(at_recipe, at_gradient, x), unknowns)
    # Equilibrate the rows, whose units are the inverse of the parameters'.
    columns = linalg.nonzero(jnp.sqrt(jnp.abs(jnp.diag(lax.stop_gradient(matrix)))))
    rows = linalg.nonzero(linalg.column_norms((lax.stop_gradient(matrix) / columns).T))
    inverse = linalg.pseudo_inverse(matrix / rows[:, None])[0] / rows
    return params - (inverse @ conditions(recipe, gradient, unknowns))[:k]


def _gradient(sample: Sample, root: Array, params: Array) -> Array:
    mean, jacobian = sample.linearize(params)
    return (root @ mean) @ (root @ jacobian)


def _root_at(recipe: Recipe, sample: Sample, params: Array, like: Array) -> Array:
    return _root_of(omega.moment_cov(recipe.covariance, sample, params), like)


def _root_of(cov: Array, like: Array) -> Array:
    """The root of the inverse of `cov` over the moments that the root `like` has kept."""
    used = linalg.kept(like)
    return linalg.inverse_root(cov * used * used[:, None])[0]


@derivatives.or_explained()
def row_influence(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """n times the derivative of the estimate in each row's count, shape (k, rows)."""
    counts = jnp.ones(sample.n_rows) if sample.counts is None else sample.counts

    def params(counts: Array) -> Array:
        return _paths(recipe, replace(sample, counts=counts), recipe, sample, found)[1]

    return jax.jacrev(params)(counts) * sample.n_obs
