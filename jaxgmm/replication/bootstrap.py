"""The run behind `Fit.bootstrap`: its scheme, its recentring and its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf
from numbers import Real
from typing import Any, cast

import numpy as np

from jaxgmm import checks
from jaxgmm.engine.backend import eager, xp
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.several_samples import Part, split
from jaxgmm.engine.status import Status
from jaxgmm.errors import OptionError, listed
from jaxgmm.problem import time_order, unchanged
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.several_samples import JointProblem, for_each, naming
from jaxgmm.problem.timeline import on_timeline
from jaxgmm.replication import (
    black_box_checkpoint,
    black_boxes,
    fingerprints,
    jobs,
    memory,
    resampling,
    runner,
    short_runs,
)
from jaxgmm.replication.checkpoint import FIRST_STAGE, Checkpoint, Header
from jaxgmm.replication.stages import Stage
from jaxgmm.tracing import flags

_rows, _mean = FromPython(Sample.rows), FromPython(Sample.mean)
# The schemes that go with a covariance, with its default first.
_SCHEMES = {
    "cluster": ("clusters", "bayesian"),
    "hac": ("circular", "moving", "stationary", "rows"),
    "cosine": ("circular", "moving", "stationary", "rows"),
}


@dataclass(frozen=True)
class Plan:
    """The arguments of `Fit.bootstrap` that decide its draws."""

    draws: int
    seed: int
    scheme: Any  # of several samples, this and the next are dicts by name
    block_length: Any

    def __str__(self) -> str:
        if isinstance(self.scheme, Mapping):
            pairs = zip(self.scheme.items(), self.block_length.values(), strict=True)
            return ", ".join(f"{name} by {Plan(0, 0, own, size)}" for (name, own), size in pairs)
        blocks = "" if self.block_length is None else f" blocks of length {self.block_length:.4g}"
        return f"{self.scheme}{blocks}"


def run(
    problem: Problem,
    estimate: Estimate,
    stage: Stage,
    plan: Plan,
    batch_size: int | None,
    executor: Any,
    checkpoint: Any,
) -> tuple[Plan, np.ndarray]:
    """Check the plan, recentre the moments (Hall and Horowitz, 1996) and run the draws.

    Returns the plan with its defaults filled in, and the results.
    """
    params = np.asarray(estimate.solution.params)
    plan, job, sample = (_joint_job if problem.sample.is_joint else _job)(
        problem, estimate, stage, plan
    )

    if in_python := any(each.sample.moments.box for each in stage.chain):
        if stage.earlier is not None:
            raise OptionError(
                "Each draw must fit the first stage again, and compiled code cannot run a black "
                "box. Stack the moments of both stages in one black box."
            )
        black_boxes.check_portable(stage.config, executor)
        unchanged.check_black_box(sample)

    size, store = checks.batch_size(batch_size), None
    memory.check_count(plan.draws, "draws", job.n_results)
    draws: Any = black_boxes.BlackBoxResample(job) if in_python else job
    if checkpoint is not None:
        identity, details, code = header = _header(problem.config, sample, params, stage, plan)
        if in_python:
            rows = black_box_checkpoint.run(draws, plan.draws, size, executor, checkpoint, header)
            return plan, rows
        store = Checkpoint(checkpoint, identity, details, {**code, **fingerprints.of_job(job)})
    small = not in_python and job.short_running
    work = short_runs.work_of(sample, estimate.solution) if small else None
    return plan, runner.run(
        draws, plan.draws, batch_size=size, executor=executor, checkpoint=store, work=work
    )


def _job(
    problem: Problem, estimate: Estimate, stage: Stage, plan: Plan
) -> tuple[Plan, jobs.Resampled, Sample]:
    """The plan with its defaults, the job of one draw, and the sample on its blocks' dates."""
    params, sample = np.asarray(estimate.solution.params), problem.sample
    if _scheme(plan.scheme, problem) in resampling.BLOCK_SCHEMES:
        problem = time_order.dated(problem, "A block bootstrap", reversible=True)
    plan = _with_defaults(plan, problem, params)
    scheme, length = str(plan.scheme), plan.block_length or 1.0

    if scheme in resampling.BLOCK_SCHEMES:
        sample = spaced_out(problem, length)

    # Subtract the mean moment of the average resample, so that the estimate is true in them.
    by_date = sample.by_date or sample.reach is not None
    periods = sample.n_dates if by_date else sample.n_rows
    with eager():
        expected = resampling.expected_counts(scheme, periods, length)
    counts = expected[sample.dates] if by_date and expected is not None else expected

    def recentred(each: Stage) -> Sample:
        own = replace(each.sample, dates=sample.dates, n_dates=sample.n_dates, reach=sample.reach)
        if counts is None and stage.earlier is None:
            return replace(own, shift=estimate.solution.mean)
        at = np.concatenate([link.params for link in each.chain[:2]])
        return replace(own, shift=_mean(replace(own, counts=counts), at))

    seed = jobs.seed_data(plan.seed)
    job = jobs.Resampled(stage.with_samples(recentred), seed, np.float64(length), scheme)
    return plan, job, sample


def _joint_job(
    problem: Problem, estimate: Estimate, stage: Stage, plan: Plan
) -> tuple[Plan, jobs.Resampled, Sample]:
    """The same for several samples, each of which is drawn and recentred as it would be alone."""
    names, solution = cast(JointProblem, problem).samples, estimate.solution
    schemes = for_each("scheme", plan.scheme, names)
    lengths = for_each("block_length", plan.block_length, names)
    parts, each = split(stage.config.covariance, stage.sample), []
    for name, own, part in zip(names, problem.parts, parts, strict=True):
        with naming(name):
            in_blocks = _scheme(schemes[name], own) in resampling.BLOCK_SCHEMES
            length = lengths[name] if in_blocks or isinstance(plan.block_length, Mapping) else None
            fitted = estimate._replace(solution=solution._replace(mean=solution.mean[part.moments]))
            alone = Plan(plan.draws, plan.seed, schemes[name], length)
            each.append(_job(own, fitted, replace(stage, sample=own.sample), alone))
    plans, parts_jobs, samples = zip(*each, strict=True)
    schemes = {name: own.scheme for name, own in zip(names, plans, strict=True)}
    lengths = {name: own.block_length for name, own in zip(names, plans, strict=True)}
    if isinstance(plan.block_length, Real) and not any(lengths.values()):
        raise OptionError("block_length does not apply, as no sample has blocks. Leave it out.")
    recentred = stage.sample.with_parts([job.stage.sample for job in parts_jobs])
    job = jobs.Resampled(
        replace(stage, sample=recentred),
        parts_jobs[0].seed,
        np.array([job.block_length for job in parts_jobs]),
        tuple(schemes.values()),
    )
    plan = replace(plans[0], scheme=schemes, block_length=lengths)
    return plan, job, stage.sample.with_parts(samples)


@flags.for_own_code()
def in_a_study(
    config: Config, sample: Sample, estimate: Estimate, plan: Plan, seed: Any, names: Sequence[str]
) -> Any:
    """The results of `run` inside compiled code, one draw after another.

    `seed` is two words, and `names` are those of several samples.
    """
    # From NaN the solver stops at once, so a failed fit costs a study little more.
    params = xp.where(estimate.status == Status.CONVERGED, estimate.solution.params, xp.nan)
    parts, mean = split(config.covariance, sample), estimate.solution.mean
    if not sample.is_joint:
        sample, length, scheme = _recentred(parts[0], params, mean, plan.scheme, plan.block_length)
    else:
        schemes = for_each("scheme", plan.scheme, names)
        lengths, each = for_each("block_length", plan.block_length, names), []
        in_blocks = {}
        for name, part in zip(names, parts, strict=True):
            with naming(name):
                scheme = _scheme_of(schemes[name], part.covariance.kind, part.sample)
                in_blocks[name] = scheme in resampling.BLOCK_SCHEMES
                own = in_blocks[name] or isinstance(plan.block_length, Mapping)
                each.append(_recentred(part, params, mean, scheme, lengths[name] if own else None))
        if isinstance(plan.block_length, Real) and not any(in_blocks.values()):
            raise OptionError("block_length does not apply, as no sample has blocks. Leave it out.")
        samples, length, scheme = zip(*each, strict=True)
        sample = sample.with_parts(samples)
    job = jobs.Resampled(Stage(config, sample, params), seed, xp.asarray(length), scheme)
    return xp.map(lambda index: job(index, ()), xp.arange(plan.draws))


def _recentred(part: Part, params: Any, mean: Any, scheme: Any, length: Any) -> tuple[Any, ...]:
    """`_job` in compiled code, where no sample has dates: the sample, block length and scheme."""
    sample, n = part.sample, part.sample.n_rows
    scheme = _scheme_of(scheme, part.covariance.kind, sample)
    if length is None and scheme in resampling.BLOCK_SCHEMES:
        length = resampling.default_length(scheme, sample.rows(params), n)
    else:
        length = _checked_length(scheme, length, n) or 1.0
    counts = resampling.expected_counts(scheme, n, length)
    shift = mean[part.moments] if counts is None else replace(sample, counts=counts).mean(params)
    return replace(sample, shift=shift), length, scheme


def _header(config: Config, sample: Sample, params: np.ndarray, stage: Stage, plan: Plan) -> Header:
    """What a checkpoint knows this bootstrap by."""
    lengths = plan.block_length.values() if sample.is_joint else [plan.block_length]
    lengths = [length or 1.0 for length in lengths]
    data = (sample.columns, sample.weights, sample.clusters, sample.dates)
    identity = {
        "kind of run": "bootstrap",
        "seed": plan.seed,
        "data": fingerprints.coarse(data),
        **fingerprints.of_config(config, sample, params),
        "scheme": str(plan.scheme),
        "block length": ", ".join(f"{length:.6g}" for length in lengths),
    }
    details = {**fingerprints.details(config, sample, params), "block length": lengths}
    code: dict[str, Any] = {"model": sample.moments.digest}
    if stage.earlier is not None:
        options = ", ".join(fingerprints.of_earlier_stage(each.config) for each in stage.chain[1:])
        identity["first stage"], code[FIRST_STAGE] = f"[{options}]", fingerprints.coarse(stage)
    return identity, details, code


def spaced_out(problem: Problem, length: float) -> Sample:
    """The sample on a timeline where no block of this length holds rows of two units."""
    sample, calendar = problem.sample, problem.columns.calendar
    if calendar is None or sample.by_date or problem.config.covariance.kind == "cosine":
        return sample
    if not calendar.has_units(problem.kept):
        line = calendar.timeline(problem.kept, inf)
        return sample if line.unbroken else on_timeline(sample, *line)
    line = calendar.timeline(problem.kept, max(length, sample.reach or 0), pad=ceil(length))
    # The gap at the end keeps a circular block from joining the last unit to the first.
    return replace(on_timeline(sample, *line), n_dates=line.length + ceil(length))


def _with_defaults(plan: Plan, problem: Problem, params: np.ndarray) -> Plan:
    """Check the plan, and fill in the scheme and the block length."""
    draws, seed = checks.whole_number("draws", plan.draws), checks.seed(plan.seed)
    scheme, length, n = _scheme(plan.scheme, problem), plan.block_length, problem.sample.n_rows
    unit, n = ("dates", problem.sample.n_dates) if problem.sample.by_date else ("rows", n)
    if length is None and scheme in resampling.BLOCK_SCHEMES:
        rows, spaced = _rows(problem.sample, params), spaced_out(problem, n**0.5)
        if spaced.by_date or spaced.reach is not None:
            centred = rows - rows.mean(1, keepdims=True)
            rows = np.zeros((len(rows), spaced.n_dates))
            np.add.at(rows.T, np.asarray(spaced.dates), centred.T)
        with eager():
            length = float(resampling.default_length(scheme, rows, n))
    return Plan(draws, seed, scheme, _checked_length(scheme, length, n, unit))


def _checked_length(scheme: str, length: Any, n: int, unit: str = "rows") -> float | None:
    if scheme not in resampling.BLOCK_SCHEMES:
        if length is not None:
            raise OptionError(f'block_length does not apply to scheme="{scheme}". Leave it out.')
        return None
    whole = isinstance(length, Real) and (scheme == "stationary" or float(length).is_integer())
    if not (whole and 1 <= length <= n / 2):
        raise OptionError(
            f"block_length must be a {'' if scheme == 'stationary' else 'whole '}number from 1 to "
            f"half the {n} {unit}, not {length!r}."
        )
    return float(length)


def _scheme_of(scheme: str | None, kind: str, sample: Sample) -> str:
    """The scheme, checked against the fit's covariance, or else the default for that."""
    if len(sample.clusters) > 1:
        raise OptionError(
            "No resampling scheme here keeps two-way clustering. Use the analytic errors, or "
            "cluster one way."
        )
    schemes = _SCHEMES.get(kind, ("rows", "bayesian", *resampling.BLOCK_SCHEMES))
    if scheme is None:
        return schemes[0]
    if checks.one_of("scheme", scheme, resampling.SCHEMES) not in schemes:
        raise OptionError(
            f'scheme="{scheme}" does not go with this fit\'s covariance ({kind}). '
            f"Use {listed(schemes, last='or')}, or fit with another covariance."
        )
    return scheme


def _scheme(scheme: str | None, problem: Problem) -> str:
    """The same, checked against the fit's dates too."""
    scheme = _scheme_of(scheme, problem.config.covariance.kind, problem.sample)
    calendar = None if problem.sample.by_date else problem.columns.calendar
    if scheme == "stationary" and calendar is not None and calendar.has_units(problem.kept):
        raise OptionError(
            'The blocks of scheme="stationary" have no longest length, so they would run from one '
            'unit into the next. Use "circular" or "moving".'
        )
    return scheme
