"""Time a Wald scan for a break and the wild bootstrap as their samples grow.

    python benchmarks/growth.py [WORKLOAD ...]

Each size runs twice, and only the first run compiles. A ratio is the second run's time over that
at the size before. A scan's size is its rows, and a bootstrap's its clusters, of ten rows each.
"""

import sys
import time
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxgmm

ROWS, CLUSTERS = (1000, 10_000), (200, 2000, 12_000)


def endogenous(n):
    x, z1, z2, u, v = np.random.default_rng(0).standard_normal((5, n))
    d = (z1 + z2 + u + v) / 2
    return {"y": 1 + x + d / 4 + u, "x": x, "d": d, "z1": z1, "z2": z2}


def linear_scan(covariance, n):
    return jaxgmm.iv("y ~ x + [d ~ z1 + z2]", endogenous(n), covariance=covariance).break_test


def nonlinear_scan(covariance, n):
    def g(w, b):
        error = jnp.exp((w["y"] - b[0] - b[1] * w["x"] - b[2] * w["d"]) / 4) - 1
        return error * jnp.array([1, w["x"], w["z1"], w["z2"]])

    return jaxgmm.GMM(g, covariance=covariance).fit(endogenous(n), np.ones(3)).break_test


def wild(absorb, clusters):
    """Firms are the clusters. Ten years cross them, and so do workers, two for each firm."""
    rows = np.arange(10 * clusters)
    groups = {"firm": rows // 10, "year": rows % 10}
    groups["worker"] = np.random.default_rng(1).permutation(rows) // 5
    data, covariance = endogenous(len(rows)) | groups, jaxgmm.Cluster("firm")
    fit = jaxgmm.iv("y ~ x + z1", data, absorb=absorb, covariance=covariance)
    return partial(fit.wild_bootstrap, {"x": 1}, seed=0)


WORKLOADS = {
    "linear_scan": (partial(linear_scan, jaxgmm.Robust()), ROWS),
    "linear_scan_hac": (partial(linear_scan, jaxgmm.HAC()), ROWS),
    "nonlinear_scan": (partial(nonlinear_scan, jaxgmm.Robust()), ROWS),
    "nonlinear_scan_hac": (partial(nonlinear_scan, jaxgmm.HAC()), ROWS),
    "wild_firms_years": (partial(wild, ["firm", "year"]), CLUSTERS),
    "wild_workers": (partial(wild, ["worker"]), CLUSTERS),
    "wild_firms_workers": (partial(wild, ["firm", "worker"]), CLUSTERS),
}


def timed(job):
    began = time.perf_counter()
    return job().pvalue, time.perf_counter() - began


if __name__ == "__main__":
    print("| Work | Size | First, s | Again, s | Ratio | p-value |\n" + "| --- " * 6 + "|")
    for name in sys.argv[1:] or WORKLOADS:
        (prepare, sizes), before = WORKLOADS[name], None
        for size in sizes:
            job = prepare(size)
            (_, first), (pvalue, again) = timed(job), timed(job)
            ratio, before = f"{again / before:.1f}" if before else "", again
            cells = name, f"{size:,}", f"{first:.2f}", f"{again:.2f}", ratio, f"{pvalue:.6f}"
            print("|", " | ".join(cells), "|", flush=True)
