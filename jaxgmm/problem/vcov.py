"""The choices of `vcov`, and the models for which a choice has no theory."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine import variance
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.recipe import TILTING, Estimate, Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import OptionError
from jaxgmm.problem import covariances
from jaxgmm.problem.moment_function import Instrumented

if TYPE_CHECKING:
    from jaxgmm.problem.options import Options

VCOVS = ("sandwich", "efficient", "unadjusted", "windmeijer", "misspecified")

_finish = FromPython(variance.finish)


def check_vcov(vcov: str, method: str) -> None:
    """Refuse what can be refused before the moments are known."""
    checks.one_of("vcov", vcov, VCOVS)
    if vcov == "windmeijer" and method not in ("two-step", "iterated"):
        raise OptionError(
            'vcov="windmeijer" corrects for a weight taken at an earlier estimate, and '
            f'method="{method}" has none. Use method="two-step" or "iterated", or another vcov.'
        )
    if vcov == "misspecified" and method in TILTING:
        raise OptionError(
            f'vcov="misspecified" is not offered for method="{method}": under a false model a few '
            'rows can take most of the probability. Use method="iterated".'
        )


def check_overidentified(vcov: str, method: str, choice: covariances.Choice, weight: Any) -> None:
    """Under a false model the error in W reaches the estimate, so each row's part in W is needed.

    An exactly identified estimate does not depend on W, and needs no such check.
    """
    if vcov != "misspecified":
        return
    lead = 'vcov="misspecified" must follow each row into the weight'
    two_ways = isinstance(choice, covariances.Cluster) and len(covariances.cluster_ways(choice)) > 1
    if method != "one-step" and (two_ways or isinstance(choice, covariances.HAC)):
        kind = "two-way clustered" if two_ways else "HAC"
        raise OptionError(
            f"{lead}, and a {kind} weight is not a mean over independent rows or clusters. Under "
            'a false model its error need not be of order 1/sqrt(n). Use method="one-step".'
        )
    if callable(weight) and method in ("one-step", "two-step"):
        raise OptionError(
            f"{lead}, and cannot see into a weight that is a function of the data. Write the "
            'moments with instrumented, use method="iterated" or "cue", or pass a matrix if the '
            "weight does not depend on the sample."
        )


def means_classical(options: "Options") -> bool:
    """Whether "unadjusted" stands for the classical errors of 2SLS.

    The weight of 2SLS is Ω⁻¹ only up to the variance of the residual, so (G'WG)⁻¹ lacks that.
    """
    by_2sls = options.method == "one-step" and options.weight is None
    independent = isinstance(options.covariance, covariances.Robust | covariances.Homoskedastic)
    has_residual = isinstance(options.g, Instrumented)
    return options.vcov == "unadjusted" and by_2sls and independent and has_residual


def unfounded_errors(recipe: Recipe, sample: Sample, estimate: Estimate) -> list[str]:
    """A caution, if the errors of a one-step fit take its weight for Ω⁻¹ and it is not."""
    if recipe.method != "one-step" or recipe.vcov not in ("efficient", "unadjusted"):
        return []
    lead = f'vcov="{recipe.vcov}" takes the weight for the inverse of Omega'
    advice = 'Use vcov="sandwich", or method="two-step".'
    by_2sls = recipe.first_root is None and sample.moments.plan.instrumented
    if recipe.vcov == "unadjusted" and by_2sls:
        raise OptionError(
            f"{lead}, and that of 2SLS allows neither for the variance of the residual nor for "
            f"dependence between rows. {advice}"
        )
    valid = _finish(replace(recipe, vcov="sandwich"), sample, estimate.solution).std_errors
    varies = (valid > 0) & (estimate.std_errors > 0)
    ratios = estimate.std_errors[varies] / valid[varies]
    # A right weight from another source differs by sampling error, near 1.5/√terms in the log.
    terms = min(sample.cluster_slots) if sample.clusters else sample.n_rows
    gaps = np.abs(np.log(ratios))
    if not (gaps > 0.1 + 5 / np.sqrt(terms)).any():
        return []
    return [
        f"{lead}, and the weight of this one-step fit is far from that: a standard error is "
        f"{ratios[gaps.argmax()]:.3g} times the sandwich's. {advice}"
    ]
