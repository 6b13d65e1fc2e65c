"""A small traced function, run by NumPy.

Compiling the simplest g takes as long as ten fits of it, and on a small sample NumPy runs its
operations as fast as a hastily compiled kernel does. JAX still takes the derivatives. Only the
operations that mean the same in both libraries are here: a trace with any other is compiled.
So is one whose loop proves long.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxgmm.tracing import flags, head_start, jaxprs, numpy_operations
from jaxgmm.tracing.moves import REARRANGING
from jaxgmm.tracing.numpy_operations import NeedsCompilingError, Operation, widened

_MOST_ROUNDS = 40  # of a loop, past which NumPy takes longer than compiling
# The calls whose body stands for them, and the parameter that holds it.
_BODIES = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = {"stop_gradient", "copy", "name"}
# XLA rounds some arithmetic otherwise, which would move a row that ties across a comparison
# or one of these.
_STEPS = {"sign", "round", "rem"}
_EXACT = {*REARRANGING, "abs", "neg", "select_n", "gather", "convert_element_type", "iota"}


class Program:
    """NumPy's operations on numbered values, of which the first are the arguments.

    Each value has a last axis for the members of a batch, as in `numpy_operations`.
    """

    _dtypes: tuple[Any, ...] = (np.float64, np.int64, np.int32, np.bool_)
    # Past so many numbers in a call, or in one round of a loop, a fit is better compiled.
    _most_numbers: float = 2**23
    _most_in_loop: float = 2**20

    def __init__(self, closed: Any, in_loop: bool = False, own: bool = False) -> None:
        values = [var.aval for eqn in jaxprs.equations(closed.jaxpr) for var in eqn.outvars]
        inputs, most = closed.in_avals, self._most_in_loop if in_loop else self._most_numbers
        if not all(map(self._knows, [*inputs, *values])) or sum(x.size for x in values) > most:
            raise NeedsCompilingError
        self._values: list[Any] = [None] * len(inputs)  # None unless it is a constant
        # Each has its inputs, its output, and the values that no later step needs.
        self._steps: list[tuple[Operation, list[int], int, list[int]]] = []
        # The floats that arithmetic has made, or may have.
        self._rounded = {i for i, x in enumerate(inputs) if in_loop and x.dtype == float}
        self._outputs = self._add_body(closed, range(len(inputs)), own)
        self._drop_unused()

    def __call__(self, arrays: Sequence[Any]) -> list[Any]:
        values = [*arrays, *self._values[len(arrays) :]]
        for operation, inputs, output, spent in self._steps:
            values[output] = operation(*[values[i] for i in inputs])
            for i in spent:
                values[i] = None
        return [values[i] for i in self._outputs]

    def alone(self, arrays: Sequence[Any]) -> list[Any]:
        """Run on arrays that have JAX's own shapes."""
        return [result[..., 0] for result in self([array[..., None] for array in arrays])]

    def _knows(self, aval: Any) -> bool:
        return getattr(aval, "dtype", object) in self._dtypes

    def _add_body(self, closed: Any, inputs: Sequence[int], own: bool = False) -> list[int]:
        """`own` code is jaxgmm's, whose comparisons allow for rounding."""

        def constant(value: Any, aval: Any) -> int:
            if not Program._knows(self, aval):
                raise NeedsCompilingError
            return self._add_value(np.asarray(value, aval.dtype)[..., None])

        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        given = [*map(constant, consts, (var.aval for var in jaxpr.constvars)), *inputs]
        add = partial(self._add_equation, own=own)
        return jaxprs.interpret(jaxpr, given, lambda x: constant(x.val, x.aval), add)

    def _add_equation(self, eqn: Any, inputs: list[int], own: bool) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name in _IDENTITIES:
            return inputs
        if head_start.is_offer(eqn):  # whose second output nothing reads
            return [self._add_step(_newton(eqn), inputs)] * 2
        if name in _BODIES:
            own |= params.get("name") == jaxprs.SEALED
            return self._add_body(params[_BODIES[name]], inputs, own)
        if name == "custom_linear_solve":  # the constants of four functions, and then the vector
            lengths = params["const_lengths"]
            of_solve = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self._add_body(params["jaxprs"].solve, [*of_solve, *inputs[sum(lengths) :]])
        if name == "while":
            parts = (type(self)(params[part], True, own) for part in ("cond_jaxpr", "body_jaxpr"))
            outputs = self._add_several(_loop(eqn, *parts), inputs, eqn)
        else:
            operations = numpy_operations.of_equation(eqn)
            if not own:
                self._check_rounding(eqn, inputs)
            outputs = [self._add_step(operation, inputs) for operation in operations]
        if name not in _EXACT or self._rounded.intersection(inputs):
            results = zip(outputs, eqn.outvars, strict=True)
            self._rounded.update(i for i, var in results if var.aval.dtype == float)
        return outputs

    def _check_rounding(self, eqn: Any, inputs: list[int]) -> None:
        """Refuse an operation whose result could be far from XLA's."""
        name, output = eqn.primitive.name, eqn.outvars[0].aval
        known = [self._values[i] for i in inputs if self._values[i] is not None]
        steps = name in _STEPS or output.dtype == np.bool_
        if steps and self._rounded.intersection(inputs) and output.size > 1:
            tests_for_nan = name == "ne" and inputs[0] == inputs[1]
            if not (
                tests_for_nan
                or name == "is_finite"
                or any(np.isinf(value).all() for value in known)
            ):
                raise NeedsCompilingError
        # XLA takes a product with a mask for a choice, so that False times infinity is zero.
        of_mask = name == "convert_element_type" and eqn.invars[0].aval.dtype == np.bool_
        if of_mask and output.dtype != np.bool_ and not known:
            raise NeedsCompilingError

    def _add_step(self, operation: Operation, inputs: list[int]) -> int:
        known = [self._values[i] for i in inputs]
        if all(value is not None for value in known):
            return self._add_value(operation(*known))
        self._steps.append((operation, inputs, len(self._values), []))
        return self._add_value(None)

    def _add_several(self, operation: Operation, inputs: list[int], eqn: Any) -> list[int]:
        """Add an operation that returns a list of all the equation's outputs."""
        together = self._add_step(operation, inputs)
        return [self._add_step(itemgetter(j), [together]) for j in range(len(eqn.outvars))]

    def _drop_unused(self) -> None:
        needed = set(self._outputs)
        for _, inputs, output, spent in reversed(self._steps):
            if output in needed:
                spent.extend(set(inputs) - needed)
                needed.update(inputs)
        self._steps = [step for step in self._steps if step[2] in needed]

    def _add_value(self, value: Any) -> int:
        self._values.append(value)
        return len(self._values) - 1


@np.errstate(all="ignore")
@flags.collector_paused()
def translate(traced: Any) -> Operation | None:
    """The result of `jit(...).trace` for NumPy, or None if it must be compiled.

    It takes the leaves of the arguments, and what it returns shares no memory with them.
    """
    try:
        program = Program(traced.jaxpr)
    except NeedsCompilingError:
        return None
    dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
    tree: Any = jax.tree.structure(traced.out_info)

    @np.errstate(all="ignore")
    def call(arrays: Sequence[Any]) -> Any:
        results = program.alone(list(map(np.asarray, arrays, dtypes)))
        return tree.unflatten([np.array(result, order="C") for result in results])

    return call


def for_some(chosen: Any, run: Operation, inputs: Sequence[Any], others: Sequence[Any]) -> Any:
    """`run(inputs)` for the `chosen` members of a batch, and `others` for the rest."""
    index = np.flatnonzero(chosen)
    results = run([x if x.shape[-1] == 1 else x.take(index, -1) for x in inputs])
    merged = [widened(other, len(chosen)).copy() for other in others]
    for array, result in zip(merged, results, strict=True):
        array[..., index] = result
    return merged


def _loop(eqn: Any, test: Program, body: Program) -> Operation:
    """`while`. A round runs only the members of a batch that have not finished."""
    if eqn.params["cond_jaxpr"].out_avals[0].shape:  # as `vmap` leaves it
        raise NeedsCompilingError

    def run(*inputs: Any) -> Any:
        of_test, of_body, state = jaxprs.split_while(eqn, inputs)
        for _ in range(_MOST_ROUNDS + 1):
            (going,) = test([*of_test, *state])
            if not (count := np.count_nonzero(going)):
                return state
            given = [*of_body, *state]
            state = body(given) if count == going.size else for_some(going, body, given, state)
        raise NeedsCompilingError

    return run


def _newton(eqn: Any) -> Operation:
    try:
        linearize = Program(head_start.linearized(eqn), in_loop=True).alone
    except (NotImplementedError, TypeError, ValueError):  # the update has no derivative
        raise NeedsCompilingError from None
    return lambda *inputs: head_start.by_newton(linearize, *(x[..., 0] for x in inputs))[:, None]
