"""What a dynamic panel's table says of its instruments and options, and what it warns of."""

import numpy as np

from jaxgmm.data.formula.design_matrix import INTERCEPT
from jaxgmm.diagnosis import notes
from jaxgmm.errors import listed
from jaxgmm.models.panel.stacking import Stack
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.options import Options

_H = {
    1: "the identity",
    2: "the covariance of independent errors, with none between the two equations",
    3: "the covariance of independent errors",
}
_FEW_UNITS = 5
_SHOWN = 4  # names in a list
_FEWER = "Use collapse=True, or fewer lags in gmm."


def is_classical(options: Options) -> bool:
    """Whether the errors are those of xtabond2 without `robust` or `twostep`."""
    return (options.method, options.vcov) == ("one-step", "unadjusted") and options.weight is None


def table_notes(
    stack: Stack, problem: Problem, usual: dict[str, str], dropped: list[str]
) -> dict[str, str]:
    """The lines under the table: the estimator, its instruments, and then the `usual` ones.

    Some of those are reworded for a panel. `dropped` are the redundant regressors.
    """
    model, panel, options = stack.model, stack.panel, problem.options

    def placed(label: str, equation: str) -> str:
        return f"{label} ({equation})" if model.system and equation != "both" else label

    limits = []
    for name, (first, last) in model.gmm.items():
        lags = f"{first} and deeper" if last is None else f"{first} to {last}"
        collapsed = ", collapsed" if model.collapse else ""
        limits.append(placed(f"{name}, lags {lags}{collapsed}", model.equation_of(name)))
    dummies = set(panel.added) - {INTERCEPT}
    standard = {
        placed("time effects" if name in dummies else name, z.equation): None
        for name, z in panel.standard.items()
        if name in stack.groups or f"{name}[level]" in stack.groups
    }
    replaced, more = "; ".join([*stack.orthogonalised][:_SHOWN]), len(stack.orthogonalised) - _SHOWN
    transform = "forward orthogonal deviations" if model.orthogonal else "first differences"
    lines = {
        "Estimator": f"{'system' if model.system else 'difference'} GMM, {transform}",
        "GMM-style instruments": "; ".join(limits),
        "Standard instruments": "; ".join(standard),
        "Collinear instruments dropped": str(len(stack.groups) - len(stack.instruments) or ""),
        "Instruments net of earlier ones": f"{replaced} and {more} more" if more > 0 else replaced,
        "Redundant regressors": listed(dropped),
        **usual,
    }
    if options.weight is None:
        lines["First weight"] = f"inverse of Z'HZ/n, where H is {_H[model.h]} (h={model.h})"
    if problem.config.covariance.kind == "robust":
        lines["Moment covariance"] = notes.of_covariance(options.covariance, robust="by unit")
    if is_classical(options):
        valid = "for independent errors of one variance"
        lines["Standard errors"] = notes.of_errors(options, valid=valid)
    return {name: text for name, text in lines.items() if text}


def warnings(stack: Stack, problem: Problem, wanted: Options) -> list[str]:
    """The warnings above the table. `wanted` are the options that the user gave."""
    sample, texts = problem.sample, _few_units(stack)
    count = min(sample.cluster_slots, default=sample.n_rows)
    if sample.n_moments >= count:
        verb = "outnumber" if sample.n_moments > count else "are as many as"
        texts.append(
            f"The {sample.n_moments} instruments {verb} the {count} "
            f"{'clusters' if sample.clusters else 'units'}. The estimate is then biased towards "
            f"least squares, and Hansen's test means nothing. {_FEWER}"
        )
    if (problem.options.method, problem.options.vcov) != (wanted.method, wanted.vcov):
        texts.append(
            f'These are ONE-STEP estimates with robust errors. method="{wanted.method}" with '
            f'vcov="{wanted.vcov}" needs the inverse of Omega, which has none: too few units stand '
            f"behind some instruments, or their moments repeat others. {_FEWER}"
        )
    return texts


def _few_units(stack: Stack) -> list[str]:
    """A warning for coefficients that a few units determine. One unit gives no error at all."""
    panel = stack.panel
    counts = {
        f'"{name}"': stack.matrix[list(column.cells)].any(0).sum()
        for name, column in stack.regressors.items()
        if name not in panel.added
    }
    if stack.model.time_effects:
        units = (panel.complete & stack.used.any(0)).sum(1)
        for t in np.flatnonzero(units).tolist():
            counts[f"the effect of {panel.time} {panel.dates[t]}"] = units[t]
    thin = [name for name, count in counts.items() if 1 < count < _FEW_UNITS]
    if not thin:
        return []
    shown = ", ".join(thin[:_SHOWN]) + (" and more" if len(thin) > _SHOWN else "")
    return [
        f"Fewer than {_FEW_UNITS} units stand behind {shown}. As with so few clusters, their "
        "tests reject too often. Drop those periods or regressors."
    ]
