"""Time jaxgmm beside its peers, on whatever device JAX finds, and print Markdown tables.

    python benchmarks/run.py [peers] [features] [size]

Needs the test extra and a Unix. R's gmm joins in when it is installed. Each row runs in a process
of its own, so that it compiles afresh and its peak memory is its own.
"""

import importlib
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
import warnings

import numpy as np

# A title, our workload with its arguments, and each peer's workload.
MANY = {"statsmodels": "many_statsmodels", "SciPy by hand": "many_scipy", "R gmm": "many_r"}
COMPARISONS = [
    ("48 different Euler fits", "explore", {}, {"statsmodels": "explore_statsmodels"}),
    ("Eight methods of a fit", "questions", {}, {"one compilation each": "one_compilation"}),
    ("Ten small IV regressions", "formulas", {}, {"linearmodels": "formulas_linearmodels"}),
    ("4,096 Euler fits", "many", {}, MANY),
    ("1,000 calls of `fit`", "single", {}, {name: MANY[name] for name in list(MANY)[:2]}),
    ("Bootstrap, 999 draws", "bootstrap", {"draws": 999}, {"SciPy by hand": "bootstrap_scipy"}),
    ("Bootstrap, 9,999 draws", "bootstrap", {}, {"statsmodels": "bootstrap_statsmodels"}),
    ("IV Poisson, 10⁶ rows", "large", {}, {"statsmodels": "large_statsmodels"}),
    ("Linear IV, 10⁶ rows", "linear", {}, {"linearmodels": "linear_linearmodels"}),
]
WIDE = {"n": 10_000, "k": 50, "moments": 200}
FEATURES = [
    ("4,096 Euler fits, HAC with 6 lags", "many", {"covariance": "hac-6"}),
    ("4,096 Euler fits, automatic HAC", "many", {"covariance": "hac-auto"}),
    ("4,096 Euler fits, 50 clusters", "many", {"covariance": "cluster"}),
    ("4,096 Euler fits, iterated", "many", {"method": "iterated"}),
    ("4,096 Euler fits, CUE", "many", {"method": "cue"}),
    ("2,048 iterated fits of 100 rows, in batches of 512", "wide", {"hard": False}),
    ("The same, with one in a hundred hard", "wide", {"hard": True}),
    ("Block bootstrap, 9,999 draws", "bootstrap", {"covariance": "hac-6"}),
    ("Monte Carlo, 10⁴ replications", "monte_carlo", {}),
    ("S set, 100 × 100 grid", "confidence_set", {}),
    ("l = 200, k = 50, 10⁴ rows", "large", WIDE),
    ("l = 200, k = 50, 10⁴ rows, CUE", "large", WIDE | {"method": "cue"}),
    ("IV Poisson, 10⁶ rows, CUE", "large", {"method": "cue"}),
]
SIZES = [
    (f"{covariance}, {n:,} rows", "large", {"n": n, "covariance": covariance})
    for covariance in ("robust", "homoskedastic", "cluster", "two-way", "hac-6", "hac-auto")
    for n in (10**5, 10**6, 10**7)[: 3 if covariance == "robust" else 2]
] + [("Monte Carlo, 10⁶ replications", "monte_carlo", {"replications": 10**6})]


def measure(module, name, arguments):
    """In a child process: run one workload, and print what it took as JSON."""
    warnings.simplefilter("ignore", RuntimeWarning)
    work, fits = getattr(importlib.import_module(module), name)(**json.loads(arguments))
    runs = []
    while len(runs) < 2 or (len(runs) < 5 and sum(seconds for seconds, _ in runs) < 4):
        began, used = time.perf_counter(), sum(os.times()[:4])
        estimates = np.asarray(work())
        seconds = time.perf_counter() - began
        runs.append((seconds, (sum(os.times()[:4]) - used) / seconds))
    owners = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(owner).ru_maxrss for owner in owners)
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    best, cores = min(runs[1:])
    report = {"first": runs[0][0], "run": best, "cores": cores, "memory": megabytes, "fits": fits}
    print(json.dumps(report | {"estimates": estimates[:400].tolist()}))


def measured(module, name, arguments=None):
    command = [sys.executable, __file__, "--measure", module, name, json.dumps(arguments or {})]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def has_r_gmm():
    command = ["Rscript", "-e", "library(gmm)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def costs(ours):
    """The first run, which compiles whatever it needs, and the best later one."""
    return (
        f"{ours['first']:.3g}",
        f"{ours['run']:.3g}",
        f"{ours['cores']:.1f}",
        f"{ours['memory']:,.0f}",
    )


COSTS = ("First, s", "Again, s", "Cores", "Peak MB")


def peers():
    heading("Work", "Program", *COSTS, "Ratio, first", "Ratio, again", "Gap")
    for title, name, arguments, others in COMPARISONS:
        ours = measured("workloads", name, arguments)
        row(title, "jaxgmm", *costs(ours), "", "", "")
        for program, workload in others.items():
            if program == "R gmm" and not has_r_gmm():
                continue
            theirs = measured("peers", workload)
            seconds = theirs["run"] * ours["fits"] / theirs["fits"]
            pairs = zip(ours["estimates"], theirs["estimates"], strict=False)
            gaps = [np.abs(np.divide(a, b) - 1).max() for a, b in pairs]
            gap = f"{np.median(gaps):.0e}" if gaps else ""
            ratios = (f"{seconds / ours[part]:.3g}" for part in ("first", "run"))
            row("", program, "", f"{seconds:.3g}", *costs(theirs)[2:], *ratios, gap)


def alone(cases):
    heading("Work", *COSTS)
    for title, name, arguments in cases:
        row(title, *costs(measured("workloads", name, arguments)))


def main(chosen):
    tables = {"peers": peers, "features": lambda: alone(FEATURES), "size": lambda: alone(SIZES)}
    if not set(chosen) <= set(tables):
        sys.exit(__doc__)
    # Asked of a child, so that this process holds none of a GPU's memory.
    ask = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"
    subprocess.run([sys.executable, "-c", ask], check=True)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in chosen or tables:
        tables[name]()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:])
