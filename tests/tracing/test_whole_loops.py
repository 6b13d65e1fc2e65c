import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgmm.tracing import compilation, jaxprs, products


def lowered():
    def halve(x):
        return lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)

    return jax.jit(halve).lower(np.ones(5000))


@pytest.mark.skipif(not compilation.NEEDED, reason="XLA merges loops by itself")
def test_only_a_narrow_batch_has_its_loop_as_one_kernel():
    with jax.default_device(jax.devices("cpu")[0]):
        merged, wide = (compilation.batch_program(lowered(), "cpu", width) for width in (1, 2))
        assert "xla_cpu_small_call" in merged.as_text()
        assert "xla_cpu_small_call" not in wide.as_text() + lowered().compile().as_text()
        assert (merged(np.full(5000, 24.0)) == 0.75).all()


@pytest.mark.skipif(not compilation.NEEDED, reason="XLA merges loops by itself")
def test_a_program_that_cannot_be_merged_is_compiled_as_it_is(monkeypatch):
    def refuse(options):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")

    monkeypatch.setattr(compilation, "_with_limit", refuse)
    assert (compilation.batch_program(lowered(), "cpu", 1)(np.full(5000, 24.0)) == 0.75).all()


@pytest.mark.parametrize("shape", [(10, 3), (3, 10), (2, 2)])
def test_a_long_product_in_cache_goes_column_by_column(shape):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(size, 200)) for size in shape)

    def product():
        return jaxprs.call_rewritten(lambda: jnp.inner(left, right), products.for_a_core)

    assert "scan" in jaxprs.operations(jax.make_jaxpr(product)().jaxpr)
    np.testing.assert_allclose(jax.jit(product)(), left @ right.T, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_draws_that_are_computed_once_are_the_same_draws(dtype):
    def draw(key):
        return jax.random.normal(key, (11, 200), dtype)

    once = jax.jit(lambda key: jaxprs.call_rewritten(lambda: draw(key), products.for_a_core))
    key = jax.random.key(0)
    np.testing.assert_array_equal(once(key), draw(key), strict=True)


@pytest.mark.parametrize("change", [products.for_a_core, products.for_lanes])
@pytest.mark.parametrize(
    ("subscripts", "sizes"),
    [
        ("ij,jk->ik", {"i": 4, "j": 9, "k": 5}),
        ("ji,kj->ik", {"i": 3, "j": 4, "k": 900}),
        ("ibjc,cjkb->bik", {"i": 3, "b": 2, "j": 2, "c": 3, "k": 4}),
        ("ijl,kl->ijk", {"i": 2, "j": 3, "k": 4, "l": 5}),
    ],
)
def test_a_product_that_is_spelled_out_is_the_product(change, subscripts, sizes):
    rng, names = np.random.default_rng(0), subscripts.split("->")[0].split(",")
    factors = [rng.normal(size=[sizes[axis] for axis in name]) for name in names]

    def product():
        return jaxprs.call_rewritten(lambda: jnp.einsum(subscripts, *factors), change)

    assert "dot_general" not in jaxprs.operations(jax.make_jaxpr(product)().jaxpr)
    np.testing.assert_allclose(jax.jit(product)(), np.einsum(subscripts, *factors), atol=1e-13)
