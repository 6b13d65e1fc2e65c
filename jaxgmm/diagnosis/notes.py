"""The notes under a table, by their labels. They are only shown: no logic reads them."""

from collections import Counter

import numpy as np

from jaxgmm.engine.inexact.box import Box
from jaxgmm.engine.recipe import Solution
from jaxgmm.problem import covariances
from jaxgmm.problem.moment_function import Instrumented
from jaxgmm.problem.options import Options
from jaxgmm.problem.vcov import means_classical

_SPELT_OUT = {"el": "empirical likelihood", "et": "exponential tilting"}


def describe(
    options: Options, found: Solution | None = None, clusters: tuple[int, ...] = ()
) -> dict[str, str]:
    """The notes on the options. `found` and the counts of `clusters` add what the data decided."""
    return {
        "Method": of_method(options, found),
        "First weight": _first_weight(options),
        "Moment covariance": of_covariance(options.covariance, found, clusters),
        "Standard errors": of_errors(options),
        **_derivatives(options),
    }


def of_method(options: Options, found: Solution | None = None) -> str:
    """The estimator."""
    method = _SPELT_OUT.get(options.method, options.method)
    if found is not None and method == "iterated":
        method += f" ({int(found.steps)} steps)"
    if options.fuller is not None:
        method = f"LIML with Fuller's constant {options.fuller:g}" if options.fuller else "LIML"
    return method


def of_errors(options: Options, name: str = "", valid: str = "if the weight is efficient") -> str:
    """The standard errors, under a model's own `name` for them, and with when they are `valid`."""
    vcov = (name or options.vcov) + (", small-sample factor" if options.small_sample else "")
    if means_classical(options):
        estimator = "2SLS" if options.fuller is None else "LIML"
        vcov += f" (classical {estimator}, valid only under homoskedasticity)"
    elif options.method == "one-step" and options.vcov in ("efficient", "unadjusted"):
        vcov += f" (valid only {valid})"
    return vcov


def _derivatives(options: Options) -> dict[str, str]:
    if not options.smooth:
        return {"Derivatives": "of moments smoothed over two standard errors"}
    return {"Derivatives": "finite differences"} if options.black_box else {}


def evaluations(box: Box) -> str:
    """How often a black box ran, and how often it failed."""
    reasons = Counter(filter(None, box.failures.values()))
    text = f"{len(box.failures)} evaluations, {reasons.total()} failed"
    if not reasons:
        return text
    return f"{text} (such as {min(reasons, key=lambda reason: (-reasons[reason], reason))})"


def _first_weight(options: Options) -> str:
    if options.weight is not None:
        return "function of the data" if callable(options.weight) else "given matrix"
    if isinstance(options.covariance, covariances.Known):
        return "inverse of the covariance"
    if isinstance(options.g, Instrumented):
        return "inverse of Z'Z/n (2SLS)"
    by_cloud = not options.smooth and options.method != "one-step"
    return "inverse of Omega where the smoothing settled" if by_cloud else "identity"


def of_covariance(
    choice: covariances.Choice,
    found: Solution | None = None,
    clusters: tuple[int, ...] = (),
    robust: str = "robust",
) -> str:
    """The estimate of Ω. `robust` is a model's own word for `Robust()`."""
    engine = covariances.to_engine(choice)
    if engine.kind in ("homoskedastic", "known"):
        return engine.kind
    words = [robust]
    if isinstance(choice, covariances.Cluster):
        ways = [
            str(way) if np.ndim(way) == 0 else "labels" for way in covariances.cluster_ways(choice)
        ]
        ways = [f"{way} ({n} clusters)" for way, n in zip(ways, clusters, strict=False)] or ways
        words = ["clustered by " + " and ".join(ways)]
    if isinstance(choice, covariances.HAC):
        words = [
            "HAC",
            f"{choice.kernel} kernel",
            _bandwidth(choice, engine.window.bandwidth, found),
        ]
        if choice.prewhiten:
            words.append("prewhitened")
    return ", ".join([*words, "centered" if engine.center else "uncentered"])


def _bandwidth(choice: covariances.HAC, bandwidth: float | str, found: Solution | None) -> str:
    if choice.lags is not None:
        return f"{choice.lags} lags (bandwidth {choice.lags + (choice.kernel != 'truncated')})"
    if not isinstance(bandwidth, str):
        return f"bandwidth {bandwidth:g}"
    rule = bandwidth if bandwidth == "unit-free" else bandwidth.title()
    if found is None or found.bandwidth is None:
        return f"{rule} bandwidth"
    return f"bandwidth {float(found.bandwidth):.4g} ({rule})"
