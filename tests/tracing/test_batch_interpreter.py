"""Each member of a batch gets from NumPy what XLA gives it alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgmm.tracing import batch_interpreter, flags
from jaxgmm.tracing.numpy_operations import NeedsCompilingError, widened
from tests.tracing.test_interpreter import OF_ARRAYS

MEMBERS = 5
RNG = np.random.default_rng(0)
CUBES, OTHERS = RNG.normal(size=(2, MEMBERS, 2, 3, 4))
POSITIONS = RNG.integers(-5, 6, size=(MEMBERS, 7))


def halved(x, least):
    """Members take different numbers of rounds, some of them none."""
    return lax.while_loop(lambda s: abs(s[1]).max() > least, lambda s: (s[0] + 1, s[1] / 2), (0, x))


OF_TWO_ARRAYS = [
    lambda x, y: [jnp.einsum("ijk,ilk->lji", x, y[:, :2]), x[0] @ y[1].T, x[0, 0] @ y[0, 0]],
    lambda x, y: [jnp.concatenate([x, y], 1), jnp.stack([x, y], 2), x * y[0, 0, 0] - y[0]],
    lambda x, y: [jnp.where(x > 0, y, 2.0), jnp.where(x > -9, y, x), jnp.where(x > 9, y, x)],
    lambda x, y: [lax.pad(x, y[0, 0, 0], [(1, 0, 0), (0, 0, 0), (2, 1, 0)]), (x + y).min((0, 2))],
    lambda x, y: halved(x, 2 * abs(y[0, 0, 0])),
    lambda x, y: lax.fori_loop(0, 2, lambda i, z: z + halved(x[i], abs(y[i, 0, 0]))[1], y[0]),
    lambda x, y: lax.scan(lambda c, row: (c * y[0, 0] + row, (c, row.sum())), y[1, 1], x[0]),
    lambda x, y: lax.cond(x[0, 0, 0] > 0, lambda: (x * y, 1), lambda: (halved(y, 0.1)[1], 2)),
    lambda x, y: lax.platform_dependent(x, y, tpu=jnp.subtract, cpu=jnp.add, default=jnp.multiply),
    lambda x, y: lax.fori_loop(
        0, 6, lambda i, z: lax.dynamic_update_slice_in_dim(z, y[:, :, :2] * i, i - 1, 2), x
    ),
    lambda x, y: lax.map(lambda i: lax.dynamic_slice(x + y, (1, i, i), (1, 2, 3)), jnp.arange(4)),
    lambda x, y: [jnp.fft.irfft(jnp.fft.rfft(x, 9) * jnp.fft.rfft(y, 9), 9), lax.cummax(x, 1)],
]  # fmt: skip
OF_POSITIONS = [
    lambda x, at: [x[:, at], x[1, 2][at], x[at, :, at - 1]],
    lambda x, at: [x[0].at[at].add(jnp.outer(at, x[1, 0])), x[0, 0].at[at].max(at / 4)],
    lambda x, at: [lax.div(at * 7, at[0]), lax.div(at, 2), lax.div(9, at), x[0, 0].astype(int)],
]
REFUSED = [
    lambda x, at: jnp.log(x).astype(int),
    lambda x, at: lax.dynamic_slice_in_dim(x, at[0], 1),
    lambda x, at: x.at[:, at].add(1.0),
    lambda x, at: x[0, 0].at[at].add(1.0, mode="clip"),
    lambda x, at: lax.scan(lambda c, row: (c + row, c), x[0], x, reverse=True),
    lambda x, at: halved(x, 1e-30),
    lambda x, at: jnp.sort(x),
    lambda x, at: jax.random.uniform(jax.random.key(at[0]), dtype=jnp.float32),
]


@flags.for_own_code()
def in_numpy(function, *args):
    """Each argument has the members first, or a first axis of one that they share."""
    program = batch_interpreter.translate(jax.make_jaxpr(function)(*(arg[0] for arg in args)))
    with np.errstate(all="ignore"):
        results = program([np.moveaxis(arg, 0, -1) for arg in args])
    return [np.moveaxis(widened(result, MEMBERS), -1, 0) for result in results]


@flags.for_own_code()
def assert_as_alone(function, *args, rtol=1e-12):
    ours, alone = in_numpy(function, *args), jax.jit(function)
    for i in range(MEMBERS):
        theirs = jax.tree.leaves(alone(*(arg[i % len(arg)] for arg in args)))
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one[i], other, rtol=rtol, atol=rtol, strict=True)


@pytest.mark.parametrize("function", OF_ARRAYS)
def test_the_operations_of_a_single_fit_take_a_batch(function):
    assert_as_alone(function, CUBES)


@pytest.mark.parametrize(
    ("function", "second"),
    [*((each, OTHERS) for each in OF_TWO_ARRAYS), *((each, POSITIONS) for each in OF_POSITIONS)],
)
def test_either_argument_may_be_shared_by_the_members(function, second):
    for args in ((CUBES, second), (CUBES[:1], second), (CUBES, second[:1])):
        before = [arg.copy() for arg in args]
        assert_as_alone(function, *args)
        assert all(map(np.array_equal, args, before))


def test_random_numbers_are_jaxs_to_the_last_bit():
    def draw(seed, index):
        key = jax.random.fold_in(jax.random.wrap_key_data(seed), index)
        return jax.random.uniform(key, (2, 33)), jax.random.uniform(jax.random.fold_in(key, 2**31))

    seeds = RNG.integers(2**32, size=(MEMBERS, 2), dtype=np.uint32)
    for seed in (seeds, seeds[:1], 0 * seeds[:1]):
        assert_as_alone(draw, seed, np.array([0, 1, 998, 2**31, 2**32 - 1]), rtol=0)


@pytest.mark.parametrize("function", REFUSED)
def test_what_numpy_might_do_otherwise_or_slowly_is_refused(function):
    with pytest.raises(NeedsCompilingError):
        in_numpy(function, CUBES, POSITIONS)
