"""The choices of `vcov`, and the models for which a choice has no theory."""

from typing import Any

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.problem import covariances

VCOVS = ("sandwich", "efficient", "unadjusted", "windmeijer", "misspecified")


def check_vcov(vcov: str, method: str) -> None:
    """Refuse what can be refused before the moments are known."""
    checks.one_of("vcov", vcov, VCOVS)
    if vcov == "windmeijer" and method in ("one-step", "cue"):
        raise OptionError(
            'vcov="windmeijer" corrects for a weight taken at an earlier estimate, and '
            f'method="{method}" has none. Use method="two-step" or "iterated", or another vcov.'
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
            'a false model its error need not be of order 1/√n. Use method="one-step".'
        )
    if callable(weight) and method in ("one-step", "two-step"):
        raise OptionError(
            f"{lead}, and cannot see into a weight that is a function of the data. Write the "
            'moments with instrumented, use method="iterated" or "cue", or pass a matrix if the '
            "weight does not depend on the sample."
        )
