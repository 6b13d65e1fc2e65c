"""A whole traced fit, run by NumPy for many draws of a bootstrap at once.

Compiling the estimator takes longer than a thousand small draws do here. Beside the operations of
a small g, it needs branches, counted loops, sums by position and JAX's random numbers.
"""

from collections.abc import Sequence
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
from jax import lax

from jaxgmm.tracing import flags, jaxprs
from jaxgmm.tracing.interpreter import Program, for_some
from jaxgmm.tracing.numpy_operations import (
    NeedsCompilingError,
    Operation,
    equally_wide,
    overwritten,
    reshaped,
    window,
)

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), which is JAX's generator.
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)
_DROPPING = (lax.GatherScatterMode.FILL_OR_DROP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)


class _BatchProgram(Program):
    _dtypes = (*Program._dtypes, np.uint32, np.uint64, np.complex128)
    _most_numbers = _most_in_loop = inf

    def _add_equation(self, eqn: Any, inputs: list[int], own: bool) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name == "random_wrap":  # a key stays its two words
            return inputs
        if name == "cond" and (which := self._values[inputs[0]]) is not None:
            return self._add_body(params["branches"][which.item()], inputs[1:], own)
        if name in ("cond", "scan"):
            return self._add_several(_branch(eqn) if name == "cond" else _scan(eqn), inputs, eqn)
        if (operation := _operation(eqn)) is not None:
            return [self._add_step(operation, inputs)]
        return super()._add_equation(eqn, inputs, own)

    def _knows(self, aval: Any) -> bool:
        return super()._knows(aval) or (str(aval.dtype) == "key<fry>" and not aval.shape)


@np.errstate(all="ignore")
@flags.collector_paused()
def translate(closed: Any) -> Program:
    """The program of a trace in which no comparison depends on how a row is rounded.

    Making it or running it may raise `NeedsCompilingError`.
    """
    return _BatchProgram(closed, own=True)


def _branch(eqn: Any) -> Operation:
    """`cond`, in which each member runs its own branch alone."""
    branches = [_BatchProgram(branch, own=True) for branch in eqn.params["branches"]]

    def run(which: Any, *inputs: Any) -> Any:
        if (which == which[0]).all():
            return branches[which[0]](inputs)
        outputs = [np.zeros((*var.aval.shape, 1), var.aval.dtype) for var in eqn.outvars]
        for number in np.unique(which):
            outputs = for_some(which == number, branches[number], inputs, outputs)
        return outputs

    return run


def _scan(eqn: Any) -> Operation:
    body, length = _BatchProgram(eqn.params["jaxpr"], own=True), eqn.params["length"]
    if eqn.params["reverse"] or not length:
        raise NeedsCompilingError

    def run(*inputs: Any) -> Any:
        (constants, carry, scanned), rows = jaxprs.split_scan(eqn, inputs), []
        for place in range(length):
            results = body([*constants, *carry, *(each[place] for each in scanned)])
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        return [*carry, *(np.stack(equally_wide(each)) for each in zip(*rows, strict=True))]

    return run


def _operation(eqn: Any) -> Operation | None:
    name, params = eqn.primitive.name, eqn.params
    inputs, output = [atom.aval for atom in eqn.invars], eqn.outvars[0].aval
    shape, dtype = output.shape, output.dtype
    match name:
        case "platform_index":
            on_cpu = [names is None or "cpu" in names for names in params["platforms"]]
            return lambda: np.array([on_cpu.index(True)], dtype)
        case "random_fold_in":
            return lambda key, count: np.stack(_threefry(key, count))
        case "random_bits" if params["bit_width"] == 64 and params.get("num_streams", 1) == 1:
            return partial(_random_bits, shape)
        case "shift_right_logical" if dtype == np.uint64:
            return np.right_shift
        case "bitcast_convert_type" if inputs[0].dtype == np.uint64 and dtype == np.float64:
            return lambda x: x.view(dtype)
        case "convert_element_type" if inputs[0].dtype == np.float64 and dtype in ("i4", "i8"):
            return partial(_truncated, dtype)
        case "div" if dtype in ("i4", "i8"):  # towards zero, and by zero it gives -1
            return lambda x, y: np.where(y == 0, -1, (x - np.fmod(x, y)) // y)
        case "cummax" if not params["reverse"]:
            return partial(np.maximum.accumulate, axis=params["axis"])
        case "fft" if len(lengths := params["fft_lengths"]) == 1:
            real: dict[Any, Operation] = {
                lax.FftType.RFFT: np.fft.rfft,
                lax.FftType.IRFFT: np.fft.irfft,
            }
            if (transform := real.get(params["fft_type"])) is not None:
                return partial(transform, n=lengths[0], axis=-2)
        case "dynamic_slice":
            return lambda x, *at: x[window(_starts(x, shape, at), shape)]
        case "dynamic_update_slice":
            return lambda x, part, *at: overwritten(x, part, _starts(x, part.shape[:-1], at))
        case "scatter-add" | "scatter-max" if _by_rows(params, *inputs):
            return partial(_scattered, np.add if name == "scatter-add" else np.maximum)
    return None


def _threefry(key: Any, count: Any) -> tuple[Any, Any]:
    """The two words that a key (2, members) gives at these counts (..., members)."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = 0 * count + words[0], count + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            high += low
            low = (low << bits | low >> 32 - bits) ^ high
        high += words[group % 3]
        low += words[(group + 1) % 3] + group
    return high, low


def _random_bits(shape: Sequence[int], key: Any) -> Any:
    high, low = _threefry(key, np.arange(prod(shape), dtype=np.uint32)[:, None])
    return reshaped(high.astype(np.uint64) << 32 | low, shape)


def _truncated(dtype: Any, x: Any) -> Any:
    if not (np.abs(x) < 2**31).all():  # NumPy and XLA part on NaN and on overflow
        raise NeedsCompilingError
    return x.astype(dtype)


def _starts(x: Any, sizes: Sequence[int], at: Sequence[Any]) -> list[int]:
    """Where a window of these sizes begins, moved to lie inside `x`. The members must share it."""
    if any(start.size > 1 for start in at):
        raise NeedsCompilingError
    return [min(max(at[j].item(), 0), x.shape[j] - size) for j, size in enumerate(sizes)]


def _by_rows(params: Any, totals: Any, positions: Any, rows: Any) -> bool:
    """Whether a scatter is `totals.at[positions]` with a vector of positions."""
    usual = lax.ScatterDimensionNumbers(tuple(range(1, totals.ndim)), (0,), (0,))
    fits = positions.ndim == 2 and rows.shape[1:] == totals.shape[1:]
    return fits and params["dimension_numbers"] == usual and params["mode"] in _DROPPING


def _scattered(combine: np.ufunc, totals: Any, positions: Any, rows: Any) -> Any:
    totals, positions, rows = equally_wide([totals, positions, rows])
    spare = np.ascontiguousarray(np.concatenate([totals, totals[:1]]))  # for positions outside
    places = np.where((positions >= 0) & (positions < len(totals)), positions, len(totals))
    in_row = np.arange(spare[0].size).reshape(-1, spare.shape[-1])
    flat = places.astype(np.intp) * in_row.size + in_row
    combine.at(spare.ravel(), flat.ravel(), rows.ravel())  # which is fast only on vectors
    return spare[:-1]
