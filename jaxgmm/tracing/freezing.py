"""Cutting a trace loose from everything that its owner may change afterwards.

A jaxpr still points to the NumPy arrays that the function closed over, and it holds a custom
derivative rule as Python that JAX runs again at each compilation.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

# While this holds a new value, JAX finds nothing in its caches.
_cache_context = jax.make_user_context(None)


class Freezer:
    """The moment of one trace. Whatever runs within it sees each jitted helper as it was then."""

    def __init__(self) -> None:
        self._token = object()

    def caches(self) -> AbstractContextManager[Any]:
        """Caches of its own, since JAX's hold loop bodies and helpers with their old globals."""
        context: AbstractContextManager[Any] = _cache_context(self._token)
        return context

    def freeze(self, value: Any) -> Any:
        """A jaxpr, or a parameter of an operation, with its own arrays and rules."""
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(self._body(value.jaxpr), _copies(value.consts))
        if isinstance(value, Jaxpr):
            return self._body(value)
        if isinstance(value, tuple) and any(isinstance(v, ClosedJaxpr | Jaxpr) for v in value):
            items = [self.freeze(item) for item in value]
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        return value

    def _body(self, jaxpr: Jaxpr) -> Jaxpr:
        return jaxpr.replace(eqns=[eqn.replace(params=self._params(eqn)) for eqn in jaxpr.eqns])

    def _params(self, eqn: Any) -> dict[str, Any]:
        params = {name: self.freeze(value) for name, value in eqn.params.items()}
        if eqn.primitive.name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = self._forward(params["jvp_jaxpr_fun"], flags_matter=True)
        elif eqn.primitive.name == "custom_vjp_call":
            flags_matter = params["symbolic_zeros"]
            params["fwd_jaxpr_thunk"] = self._forward(params["fwd_jaxpr_thunk"], flags_matter)
            params["bwd"] = self._backward(params["bwd"])
        return params

    def _forward(self, rule: Any, flags_matter: bool) -> Any:
        """A rule that JAX traces when asked, given a flag for each argument that is perturbed."""

        @cache
        def traced(flags: tuple[bool, ...]) -> tuple[Any, ...]:
            with self.caches():
                jaxpr, constants, *rest = rule.call_wrapped(*flags)
            return self.freeze(jaxpr), _copies(constants), *rest

        def call(*flags: bool) -> tuple[Any, ...]:
            return traced(flags if flags_matter else (True,) * len(flags))

        return _like(rule, call)

    def _backward(self, rule: Any) -> Any:
        """The backward rule, traced once. Its arguments and results are arrays, or stand for 0."""
        traces: dict[Any, tuple[ClosedJaxpr, list[Any]]] = {}

        def traced(args: tuple[Any, ...]) -> tuple[ClosedJaxpr, list[Any]]:
            others: list[Any] = []

            def on_arrays(*arrays: Array) -> list[Array]:
                results = rule.call_wrapped(*_merged(arrays, _others(args)))
                others.extend(_others(results))
                return _arrays(results)

            with self.caches():
                return self.freeze(jax.make_jaxpr(on_arrays)(*_arrays(args))), others

        def call(*args: Any) -> list[Any]:
            kind = tuple((np.shape(a), a.dtype) if _is_array(a) else type(a) for a in args)
            if kind not in traces:
                traces[kind] = traced(args)
            closed, others = traces[kind]
            return _merged(jaxpr_as_fun(closed)(*_arrays(args)), others)

        return _like(rule, call)


def _like(rule: Any, call: Callable[..., Any]) -> Any:
    return linear_util.wrap_init(call, debug_info=rule.debug_info)


def _copies(constants: Any) -> list[Any]:
    return [np.array(value) if isinstance(value, np.ndarray) else value for value in constants]


_AN_ARRAY = object()


def _is_array(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and value.dtype != jax.dtypes.float0


def _arrays(values: Any) -> list[Any]:
    return [value for value in values if _is_array(value)]


def _others(values: Any) -> list[Any]:
    return [_AN_ARRAY if _is_array(value) else value for value in values]


def _merged(arrays: Any, others: list[Any]) -> list[Any]:
    left = iter(arrays)
    return [next(left) if other is _AN_ARRAY else other for other in others]
