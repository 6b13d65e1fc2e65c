"""Moments that `drop_redundant` took for redundant, though the rows show that they are not."""

import numpy as np

from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.recipe import Estimate
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import listed
from jaxgmm.problem.assembly import Problem

# The share of a moment's length that the others leave, between rounding and what Ω can resolve.
_NEARLY = (1e-13, 1e-5)
_rows = FromPython(Sample.rows)


def cautions(problem: Problem, estimate: Estimate) -> list[str]:
    """Ω holds squares, and so half the digits of the rows. A linear model conditions its own."""
    found, sample = estimate.solution, problem.sample
    gone = (np.diag(found.root) == 0) | found.imposed
    if not (problem.recipe.drop_redundant and gone.any()) or sample.moments.linear or gone.all():
        return []
    rows = _rows(sample, found.params)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(lengths > 0, lengths, 1.0)
    kept, left = rows[~gone].T, rows[gone].T
    weights = np.linalg.lstsq(kept, left)[0]
    shares = np.linalg.norm(left - kept @ weights, axis=0) / (1 + np.abs(weights).sum(0))
    nearly = (_NEARLY[0] < shares) & (shares < _NEARLY[1])
    if not nearly.any():
        return []
    return [
        f"Moment {listed(np.array(problem.bound.names)[gone][nearly])} was taken for redundant, "
        "but the others explain it only nearly. Unless that is the rounding of stored data, this "
        "has changed the estimate: centre its variables, as in year - 2000."
    ]
