"""A forked process answers or is refused at once."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked under Linux")

TASKS = """
    import numpy as np

    X = np.arange(1.0, 10)

    def fit():
        import jaxgmm
        return jaxgmm.GMM(lambda w, b: w - b**3).fit(X, 1.0).params ** 3

    def batch():
        import jaxgmm
        return jaxgmm.GMM(lambda w, b: w - b).fit_many(X[None], 1.0).params[0]

    def estimate():
        import jaxgmm
        return jaxgmm.GMM(lambda w, b: w - b).estimate(X, 1.0).params

    def fixed_point():
        from jaxgmm import models
        return models.fixed_point(lambda v: (5 + v) / 2, 0.0)

    def picked():
        import jaxgmm
        return jaxgmm.GMM(lambda w, b: w[np.array([0])] - b).fit(np.c_[X, X * np.nan], 1.0).params

    def weighted():
        import jax.numpy as jnp, jaxgmm
        return jaxgmm.GMM(lambda w, b: w - b, weight=lambda x: jnp.eye(1) / x.var()).fit(X, 1.0)

    def black_box():
        import jaxgmm
        return jaxgmm.GMM(lambda w, b: (w - b)[:, None], black_box=True).fit(X, 1.0).params

    def answer(task):
        import jaxgmm
        try:
            return f"{task():.6g}"
        except jaxgmm.GMMError as error:
            return "refused" if "forked" in str(error) else str(error)

    def in_pool(context, *tasks):
        with context.Pool(1) as pool:
            print(*pool.map(answer, tasks))
"""


def printed(folder, script):
    (folder / "tasks.py").write_text(textwrap.dedent(TASKS))
    (folder / "starts_jax.py").write_text("import jax.numpy\njax.numpy.ones(2) + 1\n")
    (folder / "script.py").write_text(textwrap.dedent(script))
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    how = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "script.py"], start_new_session=True, **how) as child:
        try:
            return child.communicate(timeout=180)[0].splitlines()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def test_a_child_computes_unless_jax_had_started_and_then_it_is_refused(tmp_path):
    script = """
        import multiprocessing, jaxgmm
        from tasks import *

        fork = multiprocessing.get_context("fork")
        in_pool(fork, fit)
        fit()
        in_pool(fork, fit, batch, estimate, fixed_point, picked, weighted, black_box)
    """
    assert printed(tmp_path, script) == ["5", 6 * "refused " + "5"]


@pytest.mark.slow
def test_a_fork_server_that_started_jax_before_jaxgmm_was_imported(tmp_path):
    script = """
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        from tasks import *

        def fit_after_jax():
            import starts_jax, jaxgmm
            return fit()

        if __name__ == "__main__":
            import jaxgmm
            server = multiprocessing.get_context("forkserver")
            server.set_forkserver_preload(["starts_jax"])
            in_pool(server, fit)
            with ProcessPoolExecutor(1, server) as pool:
                fitted = jaxgmm.GMM(lambda w, b: w - b).fit(X, 1.0)
                print(fitted.bootstrap(4, seed=0, executor=pool).converged.sum())
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(round(pool.apply(fit_after_jax)))
    """
    assert printed(tmp_path, script) == ["refused", "4", "5"]
