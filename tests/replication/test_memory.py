"""A batch keeps to the memory that there is, and loses nothing if it runs out."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxgmm
from jaxgmm.data import memory as host_memory
from jaxgmm.replication import local, memory, program
from tests.replication.designs import MODEL, TRUTH, assert_same, simulate, study

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 4096 bytes."


@pytest.fixture
def calls(monkeypatch):
    """Records the width and the replications of each batch, and fails those that `fails` names."""
    seen, in_calls = SimpleNamespace(made=[], fails=lambda width, index: None), program.in_calls

    def recording(call, shape, index, leave):
        if error := seen.fails(shape.width, index):
            raise error
        found = in_calls(call, shape, index, leave)
        seen.made.append((shape.width, found.index))
        return found

    monkeypatch.setattr(program, "in_calls", recording)
    return seen


@pytest.mark.parametrize("threads", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_batch_that_runs_out_is_halved_and_nothing_is_computed_twice(calls, tmp_path, threads):
    expected = study(150)
    calls.made.clear()
    calls.fails = lambda width, index: (
        width > 1 and 100 in index and jax.errors.JaxRuntimeError(EXHAUSTED)
    )
    with ThreadPoolExecutor(2) as pool:
        found = study(150, batch_size=3, checkpoint=tmp_path, executor=pool if threads else None)
    assert_same(found, expected)
    assert {width for width, _ in calls.made} == {3, 1}
    assert sorted(np.concatenate([index for _, index in calls.made])) == list(range(150))
    assert sum(len(np.load(path)["index"]) for path in tmp_path.iterdir()) == 150


def test_threads_that_share_a_memory_are_halved_before_a_fit_is_refused(calls, monkeypatch):
    monkeypatch.setattr(local, "cores", lambda: 4)
    expected, prepare, slots = study(), local.Local.prepare, []

    def counting(self, *args, **named):
        prepare(self, *args, **named)
        slots.append(self.slots)

    monkeypatch.setattr(local.Local, "prepare", counting)
    calls.fails = lambda width, index: slots[-1] > 1 and MemoryError()
    assert_same(study(), expected)
    assert slots == [4, 2, 1]


@pytest.mark.parametrize("threads", [0, 3])
def test_a_fit_that_always_runs_out_says_so_and_keeps_the_others(calls, tmp_path, threads):
    calls.fails = lambda width, index: 39 in index and jax.errors.JaxRuntimeError(EXHAUSTED)
    refused = pytest.raises(jaxgmm.OptionError, match=r"One fit alone needs [\d.]+ MB .* ran out")
    with ThreadPoolExecutor(3) as pool, refused:
        study(checkpoint=tmp_path, executor=pool if threads else None)
    assert sum(len(np.load(path)["index"]) for path in tmp_path.iterdir()) > 0


def test_another_error_is_not_taken_for_a_lack_of_memory(calls):
    calls.fails = lambda width, index: jax.errors.JaxRuntimeError("INTERNAL: something else")
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        study()


def sorting(count):
    def sorted_draws(key, b):
        draws = jax.random.uniform(jax.random.fold_in(key, 1), (400, count), minval=-1)
        middle = draws.sort(axis=1)[:, count // 2]
        return simulate(key, b) | {"z": middle}

    return sorted_draws


@pytest.mark.skipif(memory.free_on(jax.devices()[0]) > 1e13, reason="the free memory is unknown")
def test_a_fit_that_cannot_fit_is_refused_at_once_with_both_sizes(calls):
    sizes = r"One fit alone needs [\d,]{5,}\.\d GB of memory, and the device has [\d.,]+ [MG]B free"
    with pytest.raises(jaxgmm.OptionError, match=sizes):
        MODEL.monte_carlo(sorting(2**31 - 1), TRUTH, replications=5, seed=0)
    assert calls.made == []


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["budget", "free"])
def test_the_width_follows_the_compiled_programs_own_account(calls, monkeypatch, limit):
    needs, seen = memory.needs, []
    monkeypatch.setattr(memory, "needs", lambda *args: seen.append(needs(*args)) or seen[-1])
    monkeypatch.setattr(memory, "first_width", lambda *args: 64)
    if limit == "budget":
        monkeypatch.setattr(memory, "BUDGET", 10**7)
    else:
        monkeypatch.setattr(memory, "free_on", lambda device: 10**7)
    how = {"replications": 64, "seed": 0, "batch_size": 64 if limit == "free" else None}
    assert MODEL.monte_carlo(sorting(200), TRUTH, **how).converged.all()
    (width,) = {width for width, _ in calls.made}
    assert seen[0] > 64 * 400 * 200 * 8
    assert 10**7 / 2.5 < seen[-1] <= 10**7
    assert 1 < width <= 10**7 / (400 * 200 * 8)


def test_an_accelerator_has_what_its_allocator_has_left():
    def device(figures):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: figures)

    assert memory.free_on(device({"bytes_limit": 3000, "bytes_in_use": 1000})) == 1800
    assert memory.free_on(device(None)) == np.inf


JOB = "system.slice/job_7"
HOSTS = {
    "not Linux": ({}, np.inf),
    "no limit": ({"own": "0::/", "groups/memory.max": "max\n"}, 400 * 1024),
    "a container, with files in its cache": (
        {
            "own": "0::/",
            "groups/memory.max": "8000\n",
            "groups/memory.current": "7000\n",
            "groups/memory.stat": "anon 4000\nfile 3000\ninactive_file 2000\nactive_file 500\n",
        },
        3500,
    ),
    "a task of a SLURM job": (
        {
            "own": f"0::/{JOB}/step_0/task_0\n",
            f"groups/{JOB}/step_0/task_0/memory.max": "9000\n",
            f"groups/{JOB}/step_0/memory.max": "max\n",
            f"groups/{JOB}/memory.max": "16000\n",
            f"groups/{JOB}/memory.current": "10000\n",
            "groups/system.slice/job_8/memory.max": "1\n",
        },
        6000,
    ),
    "version 1, in a container that does not see its own path": (
        {
            "own": "5:cpu,cpuacct:/other\n4:memory:/docker/a:b\n0::/\n",
            "groups/memory/memory.limit_in_bytes": "8000\n",
            "groups/memory/memory.usage_in_bytes": "7000\n",
            "groups/memory/memory.stat": "inactive_file 10\ntotal_inactive_file 300\n",
        },
        1300,
    ),
    "past its limit": ({"own": "0::/", "groups/memory.max": "8", "groups/memory.current": "9"}, 0),
}


@pytest.mark.parametrize("host", HOSTS)
def test_a_host_has_its_memory_and_swap_within_what_its_cgroups_leave(monkeypatch, tmp_path, host):
    files, expected = HOSTS[host]
    free = {"meminfo": "MemTotal:  900 kB\nMemAvailable:    300 kB\nSwapFree:  100 kB\n"}
    for name, text in (files and files | free).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for constant, name in {"_HOST": "meminfo", "_OWN_GROUPS": "own", "_GROUPS": "groups"}.items():
        monkeypatch.setattr(host_memory, constant, tmp_path / name)
    assert memory.free_on(SimpleNamespace(platform="cpu")) == expected


@pytest.mark.parametrize(
    ("width", "needed", "room", "expected"),
    [(4096, 61, 2, 128), (512, 2.1, 2, 256), (512, 1, np.inf, 256), (7, 1, 5, 2), (2, 900, 1, 1)],
)
def test_a_shortage_from_a_worker_gives_the_next_width(width, needed, room, expected):
    assert pickle.loads(pickle.dumps(memory.NoRoomError(needed, room))).narrower(width) == expected
