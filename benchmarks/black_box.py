"""Count a black box's evaluations on NIST's nonlinear regressions, beside SciPy and optimagic.

    python benchmarks/black_box.py PATH/nist.json [--peers] [--each]

A run solves a problem if its sum of squares, without noise, is within a hundredth of the residual
variance of the certified one. That is a tenth of a standard error. `--peers` needs optimagic and
DFO-LS. jaxgmm's count includes what its standard errors and their checks take.

The file is a list of problems from NIST's Statistical Reference Datasets. Each has a `name`, the
lists `x`, `y`, `start1`, `start2` and `certified`, the number `certified_rss`, and a `formula` in
Python of `np`, `x` and `b`, which is run as code.
"""

import json
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import jaxgmm

NOISES = (0.0, 1e-10, 1e-6)  # relative to each fitted value


class Model:
    """One problem's fitted values, with noise that is a fixed function of the parameters."""

    def __init__(self, problem, noise):
        self.x, self.y = np.array(problem["x"]), np.array(problem["y"])
        self.formula, self.noise, self.calls = problem["formula"], noise, 0
        self.least = problem["certified_rss"]
        self.variance = self.least / (len(self.y) - len(problem["certified"]))

    def exact(self, b):
        return eval(self.formula, {"np": np, "x": self.x, "b": b})

    def __call__(self, b):
        self.calls += 1
        rng = np.random.default_rng(zlib.crc32(np.asarray(b, float).tobytes()))
        return self.exact(b) * (1 + self.noise * rng.standard_normal(len(self.y)))

    def is_solved(self, b):
        rounding = 1e-22 * (self.y @ self.y)  # which is all that Lanczos1 leaves
        excess = ((self.y - self.exact(b)) ** 2).sum() - self.least
        return excess <= 0.01 * self.variance + rounding


def ours(model, start):
    cov = model.variance * np.eye(len(model.y))
    fit = jaxgmm.minimum_distance(model, model.y, cov, start, black_box=True)
    return fit.params if fit.converged else np.nan * fit.params


def scipy(model, start):
    return least_squares(lambda b: model(b) - model.y, start).x


def optimagic(algorithm):
    import optimagic as om

    def run(model, start):
        residuals = om.mark.least_squares(lambda b: model(b) - model.y)
        scaling = om.ScalingOptions(method="start_values", clipping_value=1e-12)
        limit = {"stopping_maxfun": 1000, "stopping_maxiter": 300}
        return om.minimize(residuals, start, algorithm, scaling=scaling, algo_options=limit).params

    return run


def attempt(solver, problem, start, noise):
    """Whether it was solved, and the evaluations."""
    model = Model(problem, noise)
    try:
        return model.is_solved(solver(model, np.array(start, float))), model.calls
    except Exception:  # a solver that gives up in this way has not solved it
        return False, model.calls


def main(path, *flags):
    warnings.simplefilter("ignore")
    solvers = {"SciPy": scipy, "jaxgmm": ours}
    if "--peers" in flags:
        solvers |= {name: optimagic(name) for name in ("scipy_ls_lm", "nag_dfols")}
    runs = [(p, p[key]) for p in json.loads(Path(path).read_text()) for key in ("start1", "start2")]
    print("noise, solver, solved, median evaluations, median ratio to SciPy where both solve")
    for noise in NOISES:
        found = {
            name: np.array([attempt(solver, *run, noise) for run in runs])
            for name, solver in solvers.items()
        }
        for name, (solved, calls) in ((name, each.T) for name, each in found.items()):
            both = (solved * found["SciPy"][:, 0]).astype(bool)
            ratio = np.median(calls[both] / found["SciPy"][both, 1]) if both.any() else np.nan
            print(f"{noise:g}, {name}, {solved.sum()} of {len(runs)}, ", end="")
            print(f"{np.median(calls):.0f}, {ratio:.2f}", flush=True)
        if "--each" in flags:
            for i, (problem, _) in enumerate(runs):
                print("   ", problem["name"], *(each[i] for each in found.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
