"""The runner across threads, devices and processes. Scripts define their functions in __main__."""

import io
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from jaxgmm.replication import monitor
from tests.replication import designs
from tests.replication.designs import assert_same, numbers, study


def start(tmp_path, body, **environment):
    """Run the shared design and then `body`, as a script of its own."""
    main = "\n".join("    " + line for line in body.strip().splitlines())
    script = tmp_path / "script.py"
    script.write_text(f"{Path(designs.__file__).read_text()}\nif __name__ == '__main__':\n{main}\n")
    return subprocess.Popen(
        [sys.executable, script],
        cwd=tmp_path,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def assert_saved_equals_local_run(tmp_path):
    saved = np.load(tmp_path / "out.npy")
    np.testing.assert_allclose(saved, numbers(study(len(saved))), rtol=1e-7)


def wait_for_a_batch(folder, process):
    while not list(folder.glob("batch-*.npz")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)


@pytest.mark.slow
def test_the_batch_size_changes_nothing():
    assert_same(study(50, batch_size=16), study(50))


def test_a_thread_pool_gives_the_local_results():
    with ThreadPoolExecutor(3) as pool:
        assert_same(study(300, executor=pool), study(300))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_a_process_pool_gives_the_local_results(tmp_path, method):
    body = f"""
import concurrent.futures, multiprocessing
dataset()  # JAX is running before the pool starts
with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("{method}")) as pool:
    np.save("out.npy", numbers(study(300, executor=pool)))
"""
    finish(start(tmp_path, body))
    assert_saved_equals_local_run(tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_worker_killed_halfway(tmp_path):
    body = """
import os, signal
from dask.distributed import Client, LocalCluster
from jaxgmm.replication.monitor import Progress
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
cluster = LocalCluster(n_workers=2, threads_per_worker=1, **local)
with cluster, Client(cluster) as client:
    victims, advance = [min(client.run(os.getpid).values())], Progress.advance
    def kill_halfway(self, count):
        advance(self, count)
        if victims and 10_000 < self._done < 40_000:
            os.kill(victims.pop(), signal.SIGKILL)
            print("killed")
    Progress.advance = kill_halfway
    np.save("out.npy", numbers(study(40_000, executor=client)))
"""
    assert "killed" in finish(start(tmp_path, body))
    assert_saved_equals_local_run(tmp_path)


@pytest.mark.slow
def test_every_local_device_is_used_and_changes_nothing(tmp_path):
    body = """
from jaxgmm.replication import local
used, call = set(), local._Slot._call
def recording(*args):
    results = call(*args)
    used.update(results[0].devices())
    return results
local._Slot._call = recording
np.save("out.npy", numbers(study(500)))
print(len(used))
"""
    assert finish(start(tmp_path, body, JAX_NUM_CPU_DEVICES="3")).strip() == "3"
    assert_saved_equals_local_run(tmp_path)


@pytest.mark.slow
def test_hard_and_failing_samples_end_alike_on_several_devices_at_any_width(tmp_path):
    body = """
with jax.default_device(jax.devices()[2]):
    alone = with_hard_samples(1)
for width in 1, 7, 512:
    assert_alike(with_hard_samples(width), alone)
print(alone.n_failed)
"""
    assert int(finish(start(tmp_path, body, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"))) >= 8


@pytest.mark.slow
def test_a_small_fit_runs_on_the_host_and_a_large_one_on_the_default_device(tmp_path):
    """The second CPU device stands for the host, and the first for a GPU."""
    body = """
from jaxgmm.engine import execution
from jaxgmm.tracing import compilation
compilation.host_device = lambda: jax.devices()[1]
compilation._Interpreted._run = compilation.Bounded._run  # as for a g that NumPy cannot run
used, jit = set(), jax.jit
def watching(function, **options):
    program = jit(function, **options)
    def call(*args):
        results = program(*args)
        used.update(d.id for leaf in jax.tree.leaves(results) for d in leaf.devices())
        return results
    return call if "compiler_options" in options else program
jax.jit = watching
scale = jnp.ones(3)
model, data = jaxgmm.GMM(lambda w, b: g(w, b) * scale), dataset()
model.fit(data, TRUTH).dm(lambda b: b["slope"] - 0.5)
execution.PASSES_TO_COMPILE = 0
model.fit(data, TRUTH)
print(sorted(used))
used.clear()
model.fit({name: np.tile(column, 400) for name, column in data.items()}, TRUTH)
print(sorted(used))
"""
    process = start(tmp_path, body, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert finish(process).split() == ["[1]", "[0]"]


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes_to_the_uninterrupted_result(tmp_path, sent):
    body = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
study(30_000_000, checkpoint="kept")
"""
    process = start(tmp_path, body)
    try:
        wait_for_a_batch(tmp_path / "kept", process)
        process.send_signal(sent)
        _, errors = process.communicate(timeout=120)  # the whole run would take far longer
    finally:
        process.kill()
    assert ("KeyboardInterrupt" in errors) == (sent == signal.SIGINT)
    count = 500 + sum(len(np.load(path)["index"]) for path in (tmp_path / "kept").glob("*.npz"))
    assert_same(study(count, checkpoint=tmp_path / "kept"), study(count))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "shown"),
    [(Terminal, 0, True), (Notebook, 0, True), (io.StringIO, 0, False), (Terminal, 1e9, False)],
)
def test_only_a_long_run_that_is_watched_shows_a_bar(monkeypatch, stream, quiet_seconds, shown):
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys, "stderr", stream())
    study(77)
    assert ("/77" in sys.stderr.getvalue()) == shown
