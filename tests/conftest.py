import gc
import math
import os
from contextlib import nullcontext

# Before NumPy is imported. Beside other workers, the threads of BLAS only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax.monitoring
import pytest

from jaxgmm.engine import execution
from jaxgmm.tracing import compilation, interpreter
from tests import optimisation
from tests.modes import compiled


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for users in every test")


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports only the modules that have such tests: a GPU's host may lack the peers."""
    if "gpu" in config.option.markexpr.split(" and ") and collection_path.match("test_*.py"):
        return "mark.gpu" not in collection_path.read_text("utf-8") or None
    return None


def pytest_collection_finish():
    """Tracing makes many objects, and Python would search all the older ones for cycles."""
    gc.freeze()
    gc.set_threshold(100_000, 50)


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with five more searches


@pytest.fixture(autouse=True)
def _optimised_only_if_marked(request):
    marked = request.node.get_closest_marker("optimised") is not None
    optimisation.switch(marked or request.config.option.optimised)


@pytest.fixture(params=["eager", pytest.param("compiled", marks=pytest.mark.slow)])
def each_form(request):
    """Runs a test once in each execution mode of the estimator."""
    with compiled() if request.param == "compiled" else nullcontext():
        yield


@pytest.fixture(autouse=True)
def _no_count_from_earlier_tests():
    """Otherwise the form of a fit would depend on which tests ran before it."""
    execution._passes.clear()


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program that XLA compiles, or that NumPy is given."""
    # What earlier tests left behind must not be dropped in the middle of the count.
    compilation.clear_beyond(0.6)
    monkeypatch.setattr(compilation, "PROGRAMS_KEPT", math.inf)
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    def translated(traced, translate=interpreter.translate):
        if (program := translate(traced)) is not None:
            seen.append("NumPy")
        return program

    monkeypatch.setattr(interpreter, "translate", translated)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
