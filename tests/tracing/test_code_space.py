import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm.tracing import compilation, interpreter


@pytest.mark.parametrize(("taken", "traces", "cleared"), [(600, 99, 0), (800, 99, 2), (1, 20, 1)])
def test_programs_are_dropped_before_the_process_runs_out_of_mappings_or_memory(
    tmp_path, monkeypatch, taken, traces, cleared
):
    calls = []
    for name, text in {"_TAKEN": "\n" * taken, "_ALLOWED": "1000"}.items():
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(compilation, name, tmp_path / name)
    for name, value in {"_programs": 0, "_counted_at": 0, "_MOST_TRACES": traces}.items():
        monkeypatch.setattr(compilation, name, value)
    monkeypatch.setattr(gc, "collect", lambda: None)
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    total = compilation.jit(lambda x: x.sum())
    assert [total(np.ones(n // 2)) for n in range(40)] == [n // 2 for n in range(40)]
    assert len(calls) == cleared


def test_the_programs_of_discarded_models_are_freed(monkeypatch):
    monkeypatch.setattr(compilation, "PROGRAMS_KEPT", 3)

    def fit(scale):
        for link in (jnp.negative, jnp.sinh):  # NumPy runs the first, and XLA the second
            assert (
                jaxgmm.GMM(lambda w, b, f=link: w - scale * f(b)).fit(np.arange(5.0), 0.0).converged
            )

    def translated():
        return sum(type(each) is interpreter.Program for each in gc.get_objects())

    alive = jax.devices()[0].client.live_executables
    before, others = set(alive()), translated()
    for scale in range(101, 111):
        fit(scale)
    gc.collect()
    assert 0 < len(set(alive()) - before) <= 2 * 3  # a fit has two kernels
    assert 0 < translated() <= 2 * 3 + others


def test_programs_are_dropped_only_to_make_room_for_a_new_one(monkeypatch):
    monkeypatch.setattr(compilation, "PROGRAMS_KEPT", 2)
    traced = []
    total = compilation.Bounded(lambda x: traced.append(len(x)) or x.sum())
    sizes = [1, 2, 2, 1, 3, 3, 1, 3]
    assert [total(np.ones(n)) for n in sizes] == sizes
    assert traced == [1, 2, 3, 1]
