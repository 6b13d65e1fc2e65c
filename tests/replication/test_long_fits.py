"""Progress, executors and checkpoints of one fit."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import GMM, CheckpointError
from jaxgmm.replication import monitor

Y = np.arange(1.0, 13) ** 1.5
START = {"mean": 5.0}


def moments(y, b, xp=np):
    return xp.column_stack([y - b["mean"], y**2 - 1.4 * b["mean"] ** 2])


class Counted:
    """The black box, which notes its points, fails at some, and may be interrupted."""

    def __init__(self, stop_at=None):
        self.points, self.stop_at = [], stop_at

    def __call__(self, y, b):
        if len(self.points) == self.stop_at:
            raise KeyboardInterrupt
        self.points.append(b["mean"])
        if 9.5 < b["mean"] < 11:
            raise ValueError("no solution é")
        return moments(y, b)


def fit(g=moments, smooth=True, **how):
    return GMM(g, black_box=True, smooth=smooth).fit(Y, START, **how)


def assert_identical(ours, theirs):
    assert str(ours) == str(theirs)
    assert (ours.params, ours.std_errors) == (theirs.params, theirs.std_errors)
    assert ours.history.equals(theirs.history)


def test_the_history_runs_from_the_start_to_the_estimate(capsys):
    found = fit(verbose=True)
    history, lines = found.history, capsys.readouterr().out.splitlines()
    mean = moments(Y, START).mean(0)
    assert tuple(history.iloc[0]) == pytest.approx((5, 12 * mean @ mean, 1, 0))
    assert tuple(history.iloc[-1]) == pytest.approx((found.params["mean"], found.criterion, 2, 0))
    assert len(lines) == len(history)
    assert lines[0].startswith(f"step 1, iteration 0, criterion {12 * mean @ mean:.8g}, ")
    assert lines[0].endswith(" s")


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize("verbose", [None, False])
def test_a_long_fit_shows_progress_only_to_someone_who_watches(
    watched, verbose, monkeypatch, capsys
):
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(monitor, "_watched", lambda: watched)
    fit(verbose=verbose)
    assert ("evaluations" in capsys.readouterr().err) == (watched and verbose is None)


def test_a_fit_that_was_compiled_has_a_history_too():
    model = GMM(lambda w, b: jnp.exp(b) - w)
    history = model.fit(Y, 0.0, starts=150).history
    assert (history.b.iloc[0], history.b.iloc[-1]) == pytest.approx((0, np.log(Y.mean())))


@pytest.mark.parametrize(
    "how", [{}, {"starts": [{"mean": 30.0}, {"mean": 50.0}]}, {"smooth": False}]
)
def test_threads_give_the_same_fit(how):
    threads = set()

    def g(y, b):
        threads.add(threading.current_thread())
        return Counted()(y, b)

    with ThreadPoolExecutor(3) as pool:
        assert_identical(fit(g, executor=pool, **how), fit(Counted(), **how))
    assert threads - {threading.current_thread()}


@pytest.mark.parametrize("stop_at", [1, 9, 17])
def test_an_interrupted_fit_resumes_and_repeats_only_failures_and_the_evaluations_that_check_g(
    stop_at, tmp_path
):
    whole, first, second = Counted(), Counted(stop_at), Counted()
    expected = fit(whole)
    with pytest.raises(KeyboardInterrupt):
        fit(first, checkpoint=tmp_path)
    assert_identical(fit(second, checkpoint=tmp_path), expected)
    good = [point for point in first.points if not 9.5 < point < 11]
    checked = {good[-1], min(good), max(good)}
    assert sorted(second.points) == sorted([*checked, *set(whole.points) - set(good)])
    assert "1 failed (such as ValueError: no solution é)" in str(expected)


def test_a_damaged_file_costs_only_its_own_evaluation(tmp_path):
    expected, again = fit(Counted(), checkpoint=tmp_path), Counted()
    path = sorted(tmp_path.iterdir())[4]
    path.write_bytes(path.read_bytes()[:-40])
    assert_identical(fit(again, checkpoint=tmp_path), expected)
    assert len(again.points) <= 5  # that one, one failure, and up to three that check g


def test_a_passing_failure_is_tried_again(tmp_path):
    def during_an_outage(y, b):
        if b["mean"] > 8:
            raise OSError("no licence server")
        return moments(y, b)

    with pytest.warns(jaxgmm.ConvergenceWarning, match="OSError: no licence server"):
        fit(during_an_outage, checkpoint=tmp_path)
    assert fit(checkpoint=tmp_path).params == fit().params


def test_another_models_files_are_refused_and_kept(tmp_path):
    fit(checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for other in (
        # This one is the same at the start.
        lambda: fit(lambda y, b: moments(y, b) + 1e-3 * (b["mean"] - 5), checkpoint=tmp_path),
        lambda: GMM(moments, black_box=True).fit(Y[::-1], START, checkpoint=tmp_path),
        lambda: GMM(lambda w, b: w - b["mean"]).fit(Y, START, checkpoint=tmp_path),
        lambda: fit().bootstrap(3, seed=0, checkpoint=tmp_path),
    ):
        with pytest.raises(CheckpointError, match="another run"):
            other()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    with np.load(next(iter(files)), allow_pickle=False) as arrays:
        assert json.loads(str(arrays["header"]))["version"] == 1


def test_stored_evaluations_of_format_1_resume(tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1") / "fit", tmp_path / "fit")
    g = Counted()
    assert fit(g, checkpoint=tmp_path / "fit").params == pytest.approx(fit().params)
    assert g.points[0] == pytest.approx(4.99709658)  # the newest point in those files


def test_a_traced_fit_resumes_too(tmp_path):
    runs = []

    def g(y, b, factor=1.0):
        jax.debug.callback(lambda mean: runs.append(mean), b["mean"])
        return factor * moments(y, b, jnp)

    first = GMM(g, whole_sample=True).fit(Y, START, checkpoint=tmp_path)
    count = len(list(tmp_path.iterdir()))
    assert count >= len(first.history) - 1
    assert_identical(GMM(g, whole_sample=True).fit(Y, START, checkpoint=tmp_path), first)
    assert len(list(tmp_path.iterdir())) == count
    with pytest.raises(CheckpointError, match="another run"):
        GMM(lambda y, b: g(y, b, 2.0), whole_sample=True).fit(Y, START, checkpoint=tmp_path)
    with pytest.raises(CheckpointError, match="differs in the start"):
        GMM(g, whole_sample=True).fit(Y, START | {"mean": 1.5}, checkpoint=tmp_path)


def test_what_cannot_run_so_is_refused():
    with pytest.raises(jaxgmm.OptionError, match="executor must be"):
        fit(executor=4)
    with ThreadPoolExecutor(1) as pool, pytest.raises(jaxgmm.OptionError, match="black_box=True"):
        GMM(lambda w, b: w - b).fit(Y, 0.0, executor=pool)


SCRIPT = """
import os, signal, sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
import numpy as np
import jaxgmm

mode, ratio, calls = sys.argv[1], 1.4, []

def g(y, b):
    calls.append(b)
    if mode == "killed" and len(calls) == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    return np.column_stack([y - b, y**2 - ratio * b**2])

def cluster():
    from distributed import Client
    return Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)

if __name__ == "__main__":
    model = jaxgmm.GMM(g, black_box=True)
    pools = {"processes": lambda: ProcessPoolExecutor(2), "dask": cluster}
    with pools.get(mode, nullcontext)() as pool:
        folder = "kept" if mode in ("killed", "resumed") else None
        y = np.arange(1.0, 13) ** 1.5
        fit = model.fit(y, 5.0, starts=[30.0], executor=pool, checkpoint=folder)
        draws = fit.bootstrap(4, seed=0, executor=pool)
        simulate = lambda rng, b: b * rng.gamma(2.5, 0.4, 50)
        study = model.monte_carlo(simulate, 5.0, replications=3, seed=0, executor=pool)
    print(fit.params.hex(), fit.std_errors.hex(), draws.params.tolist(), study.params.tolist())
"""


@pytest.mark.slow
def test_a_script_gives_the_same_digits_after_a_kill_and_in_other_processes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(mode):
        command = [sys.executable, "script.py", mode]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    expected = run("plain").stdout
    assert expected
    assert run("killed").returncode == -9
    assert len(list((tmp_path / "kept").iterdir())) == 11
    for mode in ("resumed", "processes", "dask"):
        done = run(mode)
        assert done.stdout == expected, done.stderr
