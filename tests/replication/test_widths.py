"""A replication's result does not depend on what runs beside it, or where."""

import time
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgmm
from jaxgmm import HAC, Cluster, models
from jaxgmm.replication import local, memory, program, runner
from jaxgmm.tracing.lanes import scheduler
from tests.replication import designs
from tests.replication.designs import TRUTH, dataset, g, numbers, simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")

ON_A_CPU = jax.default_backend() == "cpu"


@cache
def on_the_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        return designs.with_hard_samples(1)


def test_the_design_has_stragglers_and_several_kinds_of_failure():
    fits = [designs.ITERATED.fit(designs.MIXED[i], designs.START) for i in (1, 2, 50, 100)]
    lengths = [len(fit.history) for fit in fits]
    assert min(lengths[2:]) > 4 * max(lengths[:2])
    assert len(set(on_the_cpu().status)) >= 3


@pytest.mark.gpu
@pytest.mark.parametrize("width", [7, pytest.param(512, marks=pytest.mark.slow)])
def test_hard_and_failing_samples_get_the_same_results_at_any_width(width):
    designs.assert_alike(designs.with_hard_samples(width), on_the_cpu())


@pytest.mark.gpu
def test_other_neighbours_change_nothing():
    order = np.random.default_rng(0).permutation(len(designs.MIXED))
    shuffled = designs.ITERATED.fit_many(designs.MIXED[order], designs.START, batch_size=7)
    designs.assert_alike(shuffled, on_the_cpu(), order)


def test_a_wide_run_gives_the_same_digits_every_time():
    np.testing.assert_array_equal(*(numbers(designs.with_hard_samples(7)) for _ in range(2)))


@pytest.fixture
def calls(monkeypatch):
    """The width of each batch, its replications, and those that it finished."""
    seen, run = [], local._Slot.run

    def recording(self, index, leave):
        found = run(self, index, leave)
        seen.append((self._shape.width, index, found.index))
        return found

    monkeypatch.setattr(local._Slot, "run", recording)
    return seen


def test_what_a_call_leaves_is_pooled_and_each_replication_is_kept_once(calls):
    designs.with_hard_samples(7)
    finished = np.concatenate([found for _, _, found in calls])
    assert sorted(finished) == list(range(len(designs.MIXED)))
    begun = sum(len(index) for _, index, _ in calls)
    assert len(finished) < begun < 1.05 * len(finished)


@pytest.mark.slow
@pytest.mark.skipif(not ON_A_CPU, reason="a GPU keeps its width")
def test_a_cpu_ends_the_last_slow_fits_one_at_a_time(calls):
    designs.with_hard_samples(512)
    alone = np.concatenate([index for width, index, _ in calls if width == 1])
    assert 0 < len(alone) <= len(designs.MIXED) // 4


@pytest.mark.parametrize("count", [1, 2, 7, 8, 57, 1000])
def test_every_wide_batch_finishes_something_and_fits_one_call(count):
    plan, batches = runner.InFullCalls(np.arange(count), program.Shape(7, 56), 3, True), []
    while plan.left:
        batches.append(plan.take(3))
    assert list(np.concatenate([index for index, _ in batches])) == list(range(count))
    assert all(leave < len(index) <= 56 for index, leave in batches)


def test_a_checkpoint_of_one_width_resumes_at_another(tmp_path):
    designs.study(100, batch_size=7, checkpoint=tmp_path)
    designs.assert_same(designs.study(150, checkpoint=tmp_path), designs.study(150))


def with_firms(key, b):
    return simulate(key, b) | {"firm": jnp.arange(400) // 8, "sector": jnp.arange(400) % 23}


def several_tests(fit):
    null = {"slope": 0.5}
    asked = {"DM": fit.dm(null), "CLR": fit.clr_test(null), "break": fit.break_test(200)}
    return asked | {"ratio": fit.delta(lambda b: b["slope"] / b["level"])}


def median(w, b):
    return (0.5 - (w["y"] < jnp.exp(b["level"] + b["slope"] * w["x"]))) * jnp.array([1, w["x"]])


def through_a_fixed_point(w, b):
    level = models.fixed_point(lambda x: (x + b["level"]) / 2 + jnp.sin(x - 1) / 4, 0.0)
    return g(w, b | {"level": level})


def study_of(moments=g, statistics=None, **options):
    def run(count, width):
        how = {"replications": count, "seed": 0, "statistics": statistics, "batch_size": width}
        return jaxgmm.GMM(moments, **options).monte_carlo(with_firms, TRUTH, **how)

    return run


def bootstrap_of(fitted):
    return lambda count, width: fitted().bootstrap(count, seed=0, batch_size=width)


def in_two_stages():
    first = jaxgmm.GMM(g).fit(dataset(), TRUTH)
    return models.two_stage(first, lambda w, b, a: w["y"] - b * a["level"], dataset(), 1.0)


CASES = {
    "one step, two-way clusters": study_of(
        method="one-step", covariance=Cluster(["firm", "sector"])
    ),
    "CUE, HAC": study_of(method="cue", covariance=HAC()),
    "EL": study_of(method="el"),
    "a bound and a constraint": study_of(
        bounds={"slope": (0, 0.5)}, constraint=lambda b: b["level"] ** 2 - 1
    ),
    "corrected errors": study_of(vcov="misspecified", drop_redundant=True),
    "optax": study_of(solver=optax.lbfgs()),
    "tests": study_of(statistics=several_tests),
    "jumps": study_of(median, smooth=False),
    "a fixed point": study_of(through_a_fixed_point),
    "blocks": bootstrap_of(lambda: jaxgmm.GMM(g, covariance=HAC(3)).fit(dataset(), TRUTH)),
    "two stages": bootstrap_of(in_two_stages),
}


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_gpus_program_gives_the_results_of_the_cpus(name, monkeypatch):
    count, width = (40, 16) if ON_A_CPU else (2000, None)
    if ON_A_CPU and name in ("one step, two-way clusters", "CUE, HAC", "blocks"):
        map_items, as_on_a_gpu = scheduler.map_items, {"few_kernels": True}  # slow to compile here
        monkeypatch.setattr(
            scheduler, "map_items", lambda *a, **how: map_items(*a, **how | as_on_a_gpu)
        )
    with warnings.catch_warnings(action="ignore", category=jaxgmm.InferenceWarning):
        CASES[name](count, width)
        began, ours = time.perf_counter(), CASES[name](count, width)
        print(f"{name}: {count / (time.perf_counter() - began):,.0f} fits a second")
        with jax.default_device(jax.devices("cpu")[0]):
            theirs = CASES[name](count, 1)
    assert theirs.converged.mean() > 0.9
    designs.assert_alike(ours, theirs)


def job_of(call, monkeypatch):
    def stop(job, count, stacked=(), **_):
        raise StopIteration(job, stacked)

    monkeypatch.setattr(runner, "run", stop)
    with pytest.raises(StopIteration) as stopped:
        call()
    return stopped.value.args


def test_for_a_gpu_a_fit_is_one_loop_with_no_call_out_of_the_program(monkeypatch):
    job, _ = job_of(designs.study, monkeypatch)
    shape = program.Shape.of(job, (), 10_000, memory.first_width(job, (), 10_000, "cuda"))
    assert shape.width == 4096
    traced = program.batch(shape, "cuda").trace(job, *program.arguments(shape, np.arange(3), 0), [])
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") == 1
    assert "custom_call" not in text


def test_the_first_width_follows_what_g_and_simulate_build(monkeypatch):
    def costly(key, b):
        draws = jax.random.normal(jax.random.fold_in(key, 1), (400, 10_000))
        return simulate(key, b) | {"z": draws.mean(1)}

    def against_all(w, b):
        return g(w, b) * jnp.exp(b["slope"] * w["x"] * jnp.linspace(0, 1, 1000)).mean()

    runs = {
        400 * 10_000: lambda: designs.MODEL.monte_carlo(costly, TRUTH, replications=9, seed=0),
        2 * 400 * 1000: lambda: jaxgmm.GMM(against_all).fit_many([dataset()], TRUTH),
    }
    for size, call in runs.items():
        job, stacked = job_of(call, monkeypatch)
        assert memory.first_width(job, stacked, 10**6, "cpu") == 1
        assert 1e9 < 8 * size * memory.first_width(job, stacked, 10**6, "cuda") <= 2e9
