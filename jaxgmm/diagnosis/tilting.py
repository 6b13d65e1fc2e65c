"""What a fit by empirical likelihood or exponential tilting says of its probabilities."""

from jaxgmm.engine.arrays import stepwise
from jaxgmm.engine.recipe import Solution
from jaxgmm.engine.tilting import terms
from jaxgmm.inference.outcome import with_bandwidth
from jaxgmm.problem.assembly import Problem


def notes(problem: Problem, found: Solution) -> dict[str, str]:
    """The lines under a converged fit's table."""
    if found.tilt is None:
        return {}
    covariance, sample = problem.recipe.covariance, with_bandwidth(problem.sample, found)
    shares = sample.n_rows * found.tilt.probabilities
    line = f"from {shares.min():.3g}/n to {shares.max():.3g}/n"
    if covariance.kind == "hac":
        with stepwise():
            line += f", for moving sums of {terms.span(covariance, sample):.0f} period(s)"
    elif sample.clusters:
        line += ", for sums within clusters"
    return {"Implied probabilities": line}
