"""BLAS has one thread for small algebra, and a user's own code has what the user set."""

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxgmm
from jaxgmm.engine import blas, linalg

Z = np.random.default_rng(0).normal(size=(1000, 30))


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def seen(monkeypatch):
    """The numbers of threads at each factorisation, where the user has asked for two."""
    counts, invert = set(), linalg.inverse_factor
    monkeypatch.setattr(linalg, "inverse_factor", lambda m: counts.update(threads()) or invert(m))
    jaxgmm.GMM(lambda w, b: w - b[0]).fit(Z, [0.0])  # which loads every library
    counts.clear()
    with threadpool_limits(2, "blas"):
        yield counts
        assert threads() == {2}


def test_a_fit_has_one_thread_and_restores_the_users(seen):
    jaxgmm.GMM(lambda w, b: w - b[0]).fit(Z, [0.0])
    assert seen == {1}


def test_a_black_box_keeps_the_users_threads(seen):
    inside = set()
    jaxgmm.GMM(lambda z, b: inside.update(threads()) or z - b[0], black_box=True).fit(Z, [0.0])
    assert (1 in seen, inside) == (True, {2})


def test_a_callback_keeps_the_users_threads(seen):
    inside = set()

    def g(z, b):
        jax.debug.callback(lambda _: inside.update(threads()), b)
        return z - jax.pure_callback(lambda x: inside.update(threads()) or 0 * x, z, z) - b[0]

    jaxgmm.GMM(g, whole_sample=True).fit(Z, [0.0])
    assert inside == {2}


def test_ctrl_c_while_the_limit_is_set_leaves_the_users_threads(seen, monkeypatch):
    apply, calls = blas._apply, []

    def interrupted():
        calls.append(apply())
        if len(calls) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(blas, "_apply", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxgmm.GMM(lambda w, b: w - b[0]).fit(Z, [0.0])
    assert threads() == {2}
