from contextlib import nullcontext

import jax.monitoring
import pytest

from jaxgmm.engine import forms
from jaxgmm.tracing import code_space
from tests.forms import compiled


@pytest.fixture(params=["stepwise", pytest.param("compiled", marks=pytest.mark.slow)])
def each_form(request):
    """Runs a test once in each form of the estimator."""
    with compiled() if request.param == "compiled" else nullcontext():
        yield


@pytest.fixture(autouse=True)
def _no_count_from_earlier_tests():
    """Otherwise the form of a fit would depend on which tests ran before it."""
    forms._passes.clear()


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    code_space.clear_beyond(0.6)  # now, and not in the middle of the count
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
