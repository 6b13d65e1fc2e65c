"""Finished evaluations of one fit on disk.

A fit is a fixed sequence of evaluations, so it resumes by running again and finding them here.
They use the files of `checkpoint.py`, one for each, with "fit" as the kind of run. Its row is:

    the length of the key, the key, the number of axes, the shape, the values

The key of a black box is the parameters. One that failed has no axes, and the reason in UTF-8.
"""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from jaxgmm.engine.watch import Evaluation
from jaxgmm.problem.assembly import Problem
from jaxgmm.replication import checkpoint, identity
from jaxgmm.replication.checkpoint import Checkpoint

_LAYOUT = 1


class Evaluations:
    """The folder of one moment function on one data set. Several threads may share it."""

    def __init__(self, problem: Problem) -> None:
        self._store = Checkpoint(problem.long_fit.checkpoint, *_identity(problem))
        self._files: dict[bytes, Path] = {}
        self._lock, self._count = threading.Lock(), 0
        last = None
        for path, index, results in self._store.files():
            if len(results) == 1 and (entry := _unpacked(results[0])) is not None:
                self._files[entry[0].tobytes()], self._count = path, int(index[0]) + 1
                last = entry if _succeeded(entry[1]) else last
        box = problem.sample.moments.box
        if last is not None and box is not None:
            # Nothing shows what Python computes but running it, so one evaluation is repeated.
            point, (stored, *_) = last
            if len(point) != len(problem.start) or not _agree(next(box.values([point])), stored):
                raise self._store.from_another_run("model, unless g draws unseeded random numbers")
        if box is not None:  # which has run once, to show what it reads and returns
            for point in map(np.frombuffer, box.failures.keys() - self._files.keys()):
                self.keep(point, Evaluation(next(box.values([point]))))

    def find(self, key: np.ndarray) -> Evaluation | None:
        path = self._files.get(key.tobytes())
        results = None if path is None else checkpoint.read(path, "results")
        entry = None if results is None else _unpacked(results[0])
        return None if entry is None else entry[1]

    def keep(self, key: np.ndarray, evaluation: Evaluation) -> None:
        values, failure, lasting = evaluation
        if not lasting:
            return
        body = [[0], list(failure.encode())]
        if values is not None:
            body = [[values.ndim], list(values.shape), values.ravel()]  # type: ignore[list-item]
        row = np.concatenate([[len(key)], key, *body])
        with self._lock:
            self._files[key.tobytes()] = self._store.write(np.array([self._count]), row[None])
            self._count += 1


def last_point(folder: Any) -> np.ndarray | None:
    """Where the newest good evaluation in a folder was made, whoever made it."""
    for path in reversed(checkpoint.paths(folder)):
        results = checkpoint.read(path, "results")
        entry = None if results is None or results.ndim != 2 else _unpacked(results.ravel())
        if entry is not None and _succeeded(entry[1]):
            return entry[0]
    return None


def _identity(problem: Problem) -> tuple[dict[str, Any], ...]:
    """Values of g do not depend on the method or Ω, so fits that differ in those share them."""
    sample, moments = problem.sample, problem.sample.moments
    what = {
        "kind of run": "fit",
        "layout of the evaluations": _LAYOUT,
        "option black_box": moments.box is not None,
        "parameters": ", ".join(problem.layout.names),
        "moments": ", ".join(problem.bound.names),
        "data": identity.fine_sketch((sample.columns, sample.weights)),
    }
    if moments.box is not None:
        return what, {}, {}
    start = np.asarray(problem.long_fit.origin)
    bounds = None if problem.recipe.smooth else problem.recipe.region.bounds  # which clip a cloud
    details = {"start": start.tolist(), "bounds": np.ravel(bounds or []).tolist()}
    return what, details | identity.of_moments(sample, start), identity.of_job(moments)


def _unpacked(row: np.ndarray) -> tuple[np.ndarray, Evaluation] | None:
    """The key and the evaluation, or None if the row is not one."""
    try:
        key, (axes, *_), rest = np.split(row[1:], [int(row[0]), int(row[0]) + 1])
        if axes == 0:
            return key, Evaluation(None, bytes(rest.astype(np.uint8)).decode())
        return key, Evaluation(rest[int(axes) :].reshape(rest[: int(axes)].astype(int)))
    except (IndexError, OverflowError, TypeError, ValueError):
        return None


def _succeeded(evaluation: Evaluation) -> bool:
    return evaluation.values is not None and bool(np.isfinite(evaluation.values).all())


def _agree(ours: np.ndarray, stored: Any) -> bool:
    """Equal but for the rounding of another machine."""
    if ours.shape != stored.shape:
        return False
    return bool((np.abs(ours - stored) <= 1e-10 * np.abs(stored).max(-1, keepdims=True)).all())
