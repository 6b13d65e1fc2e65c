"""Catching `w["sector"] == "b"`, which would otherwise pass for the constant False.

JAX's placeholder declines a comparison with text, and Python then compares the two by identity,
which leaves nothing in the trace. So while g is traced, such a comparison leaves a mark there.
"""

import datetime
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jax.ad_checkpoint import checkpoint_name
from jax.core import Tracer

from jaxgmm.errors import DataError
from jaxgmm.tracing.flattening import Flat
from jaxgmm.tracing.graph import Traced
from jaxgmm.tracing.jaxprs import opened

_MARK = "jaxgmm_compared_"
_compared: ContextVar[list[Any] | None] = ContextVar("compared", default=None)
_lock = threading.Lock()
_originals: list[dict[str, Any]] = []  # JAX's own methods, once for each trace under way


def trace_watching(trace: Callable[[], Traced], names: Sequence[str]) -> Traced:
    """Run `trace`, and refuse a comparison with text of what comes from the columns `names`."""
    with _marking() as compared:
        traced = trace()
    if not compared:
        return traced
    flat = Flat(traced.graph)
    for node in flat.graph.nodes:
        if (mark := str(opened(node.params).get("name"))).startswith(_MARK):
            other, sources = compared[int(mark.removeprefix(_MARK))], flat.sources(node.inputs)
            # A helper may well ask whether its argument is None, and then compute with it.
            for j in sources if _is_label(other) else set(sources) - {*traced.graph.inputs_read}:
                raise DataError(
                    f'g compares the column "{names[j]}" with {other!r}, but text and dates '
                    "cannot enter g. If the column holds numbers, compare it with a number. If "
                    f'not, make the indicator in the data, as in data["is_it"] = '
                    f'data["{names[j]}"] == {other!r}, and read that.'
                )
    return traced


def _is_label(value: Any) -> bool:
    of_pandas = type(value).__module__.startswith("pandas")
    return of_pandas or isinstance(value, str | bytes | datetime.date | datetime.timedelta)


@contextmanager
def _marking() -> Iterator[list[Any]]:
    """Collect what placeholders decline to be compared with. The last trace to end cleans up."""
    compared: list[Any] = []
    with _lock:
        own = _originals[0] if _originals else {n: getattr(Tracer, n) for n in ("__eq__", "__ne__")}
        _originals.append(own)
        for name, method in own.items():
            setattr(Tracer, name, _with_mark(method))
    token = _compared.set(compared)
    try:
        yield compared
    finally:
        _compared.reset(token)
        with _lock:
            _originals.pop()
            for name, method in () if _originals else own.items():
                setattr(Tracer, name, method)


def _with_mark(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compare(placeholder: Any, other: Any) -> Any:
        result = method(placeholder, other)
        if result is NotImplemented and (compared := _compared.get()) is not None:
            checkpoint_name(placeholder, f"{_MARK}{len(compared)}")
            compared.append(other)
        return result

    return compare
