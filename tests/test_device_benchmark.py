"""The script for a GPU keeps what it has when a case goes wrong, and its checks can fail."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
CASES = """
import os, time

def euler():
    yield {"work": "before it hangs", "passed": True}
    time.sleep(600)

def study():
    yield {"work": "before it aborts", "passed": True}
    os._exit(3)

def cue():
    yield {"work": "wrong", "passed": False}

def jumps():
    yield {"work": "right", "passed": True}
"""


def run(script, folder, *words):
    done = subprocess.run([sys.executable, script, "--out", folder, *words], capture_output=True)
    return done.returncode, {p.stem: json.loads(p.read_text()) for p in folder.glob("*.json")}


@pytest.mark.slow
def test_a_case_that_hangs_aborts_or_is_wrong_loses_no_other(tmp_path):
    script = Path(shutil.copy(BENCHMARKS / "device.py", tmp_path))
    # The three later cases have 165 s set aside, which leaves 10 for the first.
    script.write_text(script.read_text().replace("SECONDS = 465", "SECONDS = 175"))
    (tmp_path / "device_cases.py").write_text(CASES)
    status, records = run(script, tmp_path / "out", "eul", "study", "cue", "jumps")
    assert status == 1
    assert {name: (each["status"], len(each["results"])) for name, each in records.items()} == {
        "euler": ("stopped after 10 s", 1),
        "study": ("ended with status 3", 1),
        "cue": ("failed its check", 1),
        "jumps": ("passed", 1),
    }


@pytest.mark.slow
def test_the_readmes_fit_and_its_bootstrap_pass_and_the_machine_is_recorded(tmp_path):
    status, records = run(BENCHMARKS / "device.py", tmp_path, "euler")
    assert (status, len(records["euler"]["results"])) == (0, 4)
    assert records["euler"]["machine"]["versions"]["numpy"] == np.__version__


def test_runs_agree_only_if_their_estimates_errors_and_failures_do(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from device_cases import agreement

    theirs = np.ones((2, 20, 3))
    assert agreement(theirs + 1e-6, theirs)["passed"]
    for part, change in (0, 1e-3), (1, 1e-3), (0, np.nan), (1, np.nan):
        ours = theirs.copy()
        ours[part, 7, 1] += change
        assert not agreement(ours, theirs)["passed"]
