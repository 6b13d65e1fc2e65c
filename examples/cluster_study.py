"""A Monte Carlo study on a Dask cluster, extended from its checkpoint. Needs the dask extra.

The cluster here is two processes on this machine. On a real one, only `Client(...)` changes.
"""

import tempfile

import jax
import jax.numpy as jnp
from dask.distributed import Client, LocalCluster

import jaxgmm


def gamma_moments(w, b):
    mean = b["shape"] * b["scale"]
    return jnp.array([w - mean, w**2 - mean * (mean + b["scale"]), 1 / w - 1 / (mean - b["scale"])])


def simulate(key, b):
    return b["scale"] * jax.random.gamma(key, b["shape"], (300,))


if __name__ == "__main__":
    model = jaxgmm.GMM(gamma_moments)
    truth = {"shape": 6.0, "scale": 2.0}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    # Name a lasting folder in real work: the same call then resumes after a crash.
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        for replications in (1000, 3000):  # the second call computes only the 2,000 new ones
            study = model.monte_carlo(
                simulate,
                truth,
                replications=replications,
                seed=0,
                executor=client,
                checkpoint=folder,
            )
    print(study)
