"""Whether the noise of a sample mean inside g, which Ω treats as known, would change the errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.engine import variance
from jaxgmm.engine.arrays import compiled
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.recipe import Estimate
from jaxgmm.engine.sample import Sample
from jaxgmm.problem.assembly import Problem
from jaxgmm.tracing import row_sums

# A standard error may be off by this factor without a word.
_TOLERATED = 1.1
_rows, _sensitivity = FromPython(Sample.rows), FromPython(variance.sensitivity)


def _through_sums(sample: Sample, params: Array) -> Array:
    """The slope of the summed moments in how often each row stands in g's own sums: (l, rows)."""
    plan, constants = sample.moments.plan, sample.moments.constants
    inputs = (*plan.source.constants, *plan.columns, plan.params)
    known = dict(zip(inputs, (*constants, *sample.columns, params), strict=True))
    ones = jnp.ones(sample.n_rows)

    def total(counts: Array) -> Array:
        errors, *instruments = row_sums.evaluate(plan, known, counts)
        weighted = errors.T * (ones if sample.weights is None else sample.weights)
        return (weighted @ (instruments[0] if instruments else ones)).ravel()

    _, pull_back = jax.vjp(total, jnp.ones(len(sample.columns[0])))
    slopes: Array = lax.map(pull_back, jnp.eye(sample.n_moments))[0]
    return slopes[:, -sample.n_rows :]


_run_through_sums = compiled(_through_sums, quick=True, one_core=True)


def cautions(problem: Problem, estimate: Estimate) -> list[str]:
    """Compare each row's influence with and without its part in the means."""
    sample, found = problem.sample, estimate.solution
    if not row_sums.find(sample.moments.plan):
        return []
    opening = (
        "g takes a mean or a sum over the rows, which Omega treats as known. Counting its noise"
    )
    advice = "Make it a parameter with a moment of its own."
    try:
        slopes = np.asarray(_run_through_sums(sample, found.params))
    except ValueError:  # the sum enters a while_loop, which has no reverse derivative
        return [f"{opening} may change the standard errors and tests. {advice}"]
    rows = _rows(sample, found.params)
    to_all = np.vstack([_sensitivity(problem.recipe.region, found), np.eye(len(rows))])
    with np.errstate(all="ignore"):
        factors = (to_all @ (rows + slopes)).std(1) / (to_all @ rows).std(1)
        off = np.flatnonzero(np.abs(np.log(factors)) > np.log(_TOLERATED))
    if not len(off):
        return []
    names = [f'"{name}"' for name in problem.layout.names]
    names += [f'moment "{name}"' for name in problem.bound.names]
    return [
        f"{opening} would make the standard error of {names[off[0]]} about {factors[off[0]]:.2g} "
        f"times as large, so the errors and tests shown are unreliable. {advice}"
    ]
