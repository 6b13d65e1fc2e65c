"""The notes under a table, by their labels. They are only shown: no logic reads them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Estimate, Solution
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.inexact.box import Box
from jaxgmm.engine.status import Status
from jaxgmm.engine.tilting import dual
from jaxgmm.errors import listed
from jaxgmm.inference.outcome import with_bandwidth
from jaxgmm.problem import covariances
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.moment_function import Instrumented
from jaxgmm.problem.options import Options
from jaxgmm.problem.several_samples import JointOptions

_SPELT_OUT = {"el": "empirical likelihood", "et": "exponential tilting"}


def describe(
    options: Options, solution: Solution | None = None, clusters: tuple[int, ...] = ()
) -> dict[str, str]:
    """The notes on the options. `solution` and `clusters` add what the data decided."""
    notes = {
        "Method": of_method(options, solution),
        "First weight": _first_weight(options),
        "Moment covariance": of_covariance(options.covariance, solution, clusters),
        "Standard errors": of_errors(options),
    }
    if not options.smooth:
        notes["Derivatives"] = "of moments smoothed over two standard errors"
    elif options.black_box:
        notes["Derivatives"] = "finite differences"
    return notes


def of_starts(starts: Any) -> dict[str, str]:
    """The note on the `starts` of each fit in a batch: a count in all, or a list of more."""
    if starts is None:
        return {}
    return {"Starts of each fit": str(starts if isinstance(starts, Integral) else len(starts) + 1)}


def of_rival(compiled: bool, has_errors: bool) -> dict[str, str]:
    """The notes on a function that stands as an estimator in a study."""
    return {
        "Method": f"own function, {'compiled' if compiled else 'in Python'}",
        "Standard errors": "its own" if has_errors else "none",
    }


def of_gaps(problem: Problem) -> dict[str, str]:
    """The note on missing values that stayed in the sample."""
    if (counts := problem.bound.counts) is None:
        return {"Missing values": "passed to g"} if problem.missing == "keep" else {}
    each = ", ".join(f"{name} {n}" for name, n in zip(problem.bound.names, counts, strict=True))
    span = f"from {counts.min()} to {counts.max()}; see moment_counts"
    return {"Rows of each moment": each if len(counts) <= 100 else span}


def of_method(options: Options, solution: Solution | None = None) -> str:
    """The name of the estimator."""
    method = _SPELT_OUT.get(options.method, options.method)
    if solution is not None and method == "iterated":
        method += f" ({int(solution.steps)} steps)"
    if options.fuller is not None:
        method = f"LIML with Fuller's constant {options.fuller:g}" if options.fuller else "LIML"
    return method


def of_errors(options: Options, name: str = "", valid: str = "if the weight is efficient") -> str:
    """The note on the standard errors. `name` is a model's own, `valid` when they hold."""
    vcov = (name or options.vcov) + (", small-sample factor" if options.small_sample else "")
    if options.is_classical:
        estimator = "2SLS" if options.fuller is None else "LIML"
        vcov += f" (classical {estimator}, valid only under homoskedasticity)"
    elif options.method == "one-step" and options.vcov in ("efficient", "unadjusted"):
        vcov += f" (valid only {valid})"
    return vcov


def evaluations(box: Box) -> str:
    """How often a black box ran, and how often it failed."""
    reasons = Counter(filter(None, box.failures.values()))
    text = f"{len(box.failures)} evaluations, {reasons.total()} failed"
    if not reasons:
        return text
    return f"{text} (such as {min(reasons, key=lambda reason: (-reasons[reason], reason))})"


def of_samples(samples: Mapping[str, Problem], solution: Solution) -> dict[str, str]:
    """A note on each of several samples: its size, its Ω, its weights and its dates."""
    notes = {}
    for s, (name, own) in enumerate(samples.items()):
        sample, calendar = own.sample, own.columns.calendar
        picked = None if solution.bandwidth is None else solution.bandwidth[s]
        there = solution._replace(bandwidth=picked)
        facts = [f"n = {sample.n_rows}, {sample.n_moments} moment(s)"]
        facts.append(of_covariance(own.options.covariance, there, sample.cluster_slots))
        if sample.weights is not None:
            precision = own.config.covariance.kind == "homoskedastic"
            facts.append("precision weights" if precision else "sampling weights")
        if calendar is not None:
            facts += [f"{what.lower()}: {text}" for what, text in calendar.described.items()]
        if own.kept is not None and len(own.kept) < own.total_rows:
            facts.append(f"{own.total_rows - len(own.kept)} of {own.total_rows} rows dropped")
        facts += [f"{what.lower()}: {text}" for what, text in of_gaps(own).items()]
        notes[f"Sample {name}"] = "; ".join(facts)
    return notes


def _first_weight(options: Options) -> str:
    if isinstance(options, JointOptions) and isinstance(options.weight, Mapping | None):
        each = {name: _first_weight(own) for name, own in options.samples.items()}
        return "; ".join(f"{name}: {text}" for name, text in each.items())
    if options.weight is not None:
        return "function of the data" if callable(options.weight) else "given matrix"
    if isinstance(options.covariance, covariances.Known):
        return "inverse of the covariance"
    if isinstance(options.g, Instrumented):
        return "inverse of Z'Z/n (2SLS)"
    by_smoothing = not options.smooth and options.method != "one-step"
    return "inverse of Omega where the smoothing settled" if by_smoothing else "identity"


def of_covariance(
    choice: covariances.Choice,
    solution: Solution | None = None,
    clusters: tuple[int, ...] = (),
    robust: str = "robust",
) -> str:
    """The note on how Ω is estimated. `robust` is a model's own word for `Robust()`."""
    if isinstance(choice, covariances.BySample):
        return "; ".join(f"{name}: {of_covariance(own)}" for name, own in choice.choices.items())
    engine = covariances.to_engine(choice)
    if engine.kind in ("homoskedastic", "known"):
        return engine.kind
    if isinstance(choice, covariances.EWC):
        return f"EWC, {choice.terms or '0.4 n^(2/3)'} cosines"
    if isinstance(choice, covariances.DriscollKraay):
        picked = None if solution is None else solution.bandwidth
        lags = choice.lags if picked is None else round(float(picked)) - 1
        return f"Driscoll-Kraay, {'4 (T/100)^(2/9)' if lags is None else lags} lags"
    words = [robust]
    if isinstance(choice, covariances.Cluster):
        dimensions = covariances.cluster_dimensions(choice)
        names = [str(each) if np.ndim(each) == 0 else "labels" for each in dimensions]
        counted = [f"{name} ({n} clusters)" for name, n in zip(names, clusters, strict=False)]
        words = ["clustered by " + " and ".join(counted or names)]
    if isinstance(choice, covariances.HAC):
        bandwidth = _bandwidth(choice, engine.window.bandwidth, solution)
        words = ["HAC", f"{choice.kernel} kernel", bandwidth]
        if choice.prewhiten:
            words.append("prewhitened")
    return ", ".join([*words, "centered" if engine.center else "uncentered"])


def of_cosines(count: int, left: float) -> dict[str, str]:
    """The notes on an Ω from `count` cosines, of which the weight has `left` so many."""
    reference = f"t({left:g}) and F" + ", with errors widened for the estimated weight" * (
        left < count
    )
    return {"Moment covariance": f"EWC, {count} cosines", "References": reference}


def _bandwidth(choice: covariances.HAC, bandwidth: float | str, solution: Solution | None) -> str:
    if choice.lags is not None:
        return f"{choice.lags} lags (bandwidth {choice.lags + (choice.kernel != 'truncated')})"
    if not isinstance(bandwidth, str):
        return f"bandwidth {bandwidth:g}"
    rule = bandwidth if bandwidth == "unit-free" else bandwidth.title()
    if solution is None or solution.bandwidth is None:
        return f"{rule} bandwidth"
    return f"bandwidth {float(solution.bandwidth):.4g} ({rule})"


def as_fitted(problem: Problem, estimate: Estimate) -> Problem:
    """The problem as it was solved: an exactly identified fit takes one step if Ω is singular."""
    config = problem.config
    if estimate.status != Status.CONVERGED or estimate.solution.cov_status == Status.CONVERGED:
        return problem
    own_weight = config.method == "one-step" and config.vcov != "efficient"
    vcov = config.vcov if own_weight or config.vcov == "misspecified" else "sandwich"
    return replace(problem, config=replace(config, method="one-step", vcov=vcov))


def why_singular(problem: Problem, solution: Solution) -> str:
    """Why Ω has no inverse, as a clause."""
    sample, unit = problem.sample, _unit(problem)
    if solution.cov_status == Status.TOO_FEW_OBSERVATIONS:
        if cosines := omega.cosine_count(problem.config.covariance, sample):
            return f"there are too few cosines, {cosines} for {sample.n_moments} moments"
        short = min(problem.parts, key=lambda part: _terms(part) - part.sample.n_moments)
        counts = f"{_terms(short)} for {short.sample.n_moments} moments"
        return f"there are too few {_unit(short)}s, {counts}" + " of one sample" * sample.is_joint
    if solution.cov_status == Status.INDEFINITE_COVARIANCE:
        return f"{_not_positive(problem)} gave some combination of moments a negative variance"
    if sample.has_rows and np.any(solution.imposed):
        names = _moments(problem, solution.imposed)
        return f"the moment of {names} is fitted exactly in every {unit}"
    names = _moments(problem, np.diag(solution.efficient_factor) == 0)
    if not sample.has_rows:
        return f"{names} has no variance, or repeats others"
    return f"the moment of {names} is fitted exactly in every {unit}, or repeats others"


def of_singular_cov(problem: Problem, solution: Solution) -> dict[str, str]:
    """The note on an Ω that has no inverse, or on the moments that were imposed."""
    if solution.cov_status != Status.CONVERGED:
        return {"No inverse of the moment covariance": why_singular(problem, solution)}
    if np.any(solution.imposed):
        return {"Moments with no variance, imposed": _moments(problem, solution.imposed)}
    return {}


def missing_errors(problem: Problem, estimate: Estimate) -> list[tuple[np.ndarray, str]]:
    """The parameters (k,) that the engine left without a standard error, for each cause."""
    unmeasured = np.zeros(problem.layout.size, bool) | estimate.solution.unmeasured
    negative = np.isnan(estimate.std_errors) & ~unmeasured
    return [
        (unmeasured, f"resting on a single {_unit(problem)}, whose error no residual shows"),
        (negative, f"with a negative variance under {_not_positive(problem)}"),
    ]


def _moments(problem: Problem, which: np.ndarray) -> str:
    return listed(np.array(problem.bound.names)[which], most=4)


def _terms(problem: Problem) -> int:
    if problem.sample.by_date:
        return len(np.unique(np.asarray(problem.sample.dates)))
    return min(problem.sample.cluster_slots, default=problem.sample.n_rows)


def _unit(problem: Problem) -> str:
    if any(part.clusters for part in problem.sample.parts):
        return "cluster"
    if problem.sample.by_date:
        return "date"
    degrees = problem.config.degrees
    return "unit" if degrees.observations or degrees.may_rest_on_a_row else "row"


def _not_positive(problem: Problem) -> str:
    kernel = indefinite_kernel(problem)
    return f"the {kernel} kernel" if kernel else "two-way clustering"


def indefinite_kernel(problem: Problem) -> str | None:
    """The HAC kernel to blame for a negative variance, unless that is two-way clustering."""
    choices = [part.config.covariance for part in problem.parts]
    kernels = [choice.window.kernel for choice in choices if choice.kind == "hac"]
    suspects = [kernel for kernel in kernels if kernel in ("truncated", "tukey-hanning")]
    return next(iter(suspects if problem.sample.is_two_way else suspects + kernels), None)


def of_probabilities(problem: Problem, solution: Solution) -> dict[str, str]:
    """The note on the probabilities of empirical likelihood or exponential tilting."""
    if solution.tilt is None:
        return {}
    covariance, sample = problem.config.covariance, with_bandwidth(problem.sample, solution)
    shares = sample.n_rows * solution.tilt.probabilities
    line = f"from {shares.min():.3g}/n to {shares.max():.3g}/n"
    if covariance.kind == "hac":
        with eager():
            line += f", for moving sums of {dual.span(covariance, sample):.0f} period(s)"
    elif sample.clusters:
        line += ", for sums within clusters"
    return {"Implied probabilities": line}
