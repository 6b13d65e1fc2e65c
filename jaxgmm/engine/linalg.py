"""Small dense linear algebra in plain JAX.

Batched LAPACK calls on a CPU are slow for small matrices and can deadlock, so both
factorisations that the engine needs are one Gram-Schmidt loop. Each vector is orthogonalised
twice, which keeps the basis orthogonal to rounding however the rows are scaled.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")

# A variable is redundant when the others leave less than this share of its variance. An inverse
# still has four correct digits there; exact collinearity gives about 1e-16.
REDUNDANT_VARIANCE = 1e-12
# The same for a Jacobian's column, on the scale of its length and not its square.
REDUNDANT_LENGTH = 1e-9
# Keeps the factors of a rank-deficient matrix finite, and is far below rounding for any other.
LEAST_DAMPING = 1e-100


def dot(left: Array, right: Array) -> Array:
    """`left @ right` for a matrix and a vector, in either order.

    XLA merges a short sum with the operations around it, but never a product. In a solver's loop
    that saves a fifth of the time to compile and a tenth of the time to run.
    """
    matrix, vector = (left, right) if left.ndim == 2 else (right.T, left)
    return (matrix * vector).sum(1) if max(matrix.shape) <= 32 else left @ right


def _gram_schmidt(
    vectors: Array, metric: Callable[[Array], Array], floor: Callable[[Array], Array | float]
) -> tuple[Array, Array]:
    """Make the rows orthonormal in <u, v> = u · metric(v), and zero those shorter than `floor`.

    Also returns whether some row had a clearly negative squared length.
    """

    def add_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, negative = carry

        def orthogonalise(_: Array, row: Array) -> Array:
            return row - dot(dot(basis, metric(row)), basis)

        # Unrolled, the two rounds run faster when they are tiny, and take longer to compile.
        row = lax.fori_loop(0, 2, orthogonalise, vectors[j], unroll=len(vectors) <= 8)
        square, least = row @ metric(row), floor(row)
        short = square <= least
        row = jnp.where(short, 0.0, row / jnp.sqrt(jnp.where(short, 1.0, square)))
        return lax.dynamic_update_index_in_dim(basis, row, j, 0), negative | (square < -least)

    return lax.fori_loop(0, len(vectors), add_row, (jnp.zeros_like(vectors), jnp.bool_(False)))


class Factors(NamedTuple):
    """The QR factors of a matrix J (rows, k), stored so that no triangular solve is needed."""

    basis: Array  # (k, rows): Q'
    inverse: Array  # (k, k): the transpose of R⁻¹, so (J'J)⁻¹ = inverse' inverse

    @property
    def pseudo_inverse(self) -> Array:
        """(J'J)⁻¹J', shape (k, rows)."""
        return self.inverse.T @ self.basis


def factor(matrix: Array, damping: ArrayLike = LEAST_DAMPING) -> Factors:
    """Factor `matrix` stacked on sqrt(damping) I, without squaring its condition number."""
    rows, k = matrix.shape
    metric = jnp.where(jnp.arange(rows + k) < rows, 1.0, damping)
    vectors = jnp.concatenate([matrix.T, jnp.eye(k)], axis=1)
    basis, _ = _gram_schmidt(vectors, lambda v: metric * v, lambda _: 0.0)
    return Factors(basis[:, :rows], basis[:, rows:])


def inner_products(left: Array, right: Array) -> Array:
    """`left @ right.T`.

    XLA compiles a matrix-vector product in line, and calls a library for a matrix product. For a
    few vectors the call costs more than it saves.
    """
    if len(right) <= 6:
        return jnp.stack([left @ row for row in right], axis=1)
    return left @ right.T


def column_norms(matrix: Array) -> Array:
    """The length of each column."""
    return jnp.sqrt((matrix * matrix).sum(0))


def nonzero(scale: Array) -> Array:
    """Replace zeros by ones, so that `scale` can divide."""
    return jnp.where(scale > 0, scale, 1.0)


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return (J'J)⁻¹J' and whether J has full column rank, whatever its columns' units."""
    norms = column_norms(lax.stop_gradient(matrix))
    factors = factor(matrix / nonzero(norms))
    independent = column_norms(factors.inverse) < 1 / REDUNDANT_LENGTH
    return factors.pseudo_inverse / nonzero(norms)[:, None], independent.all()


@jax.custom_jvp
def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Return the lower triangular R with R'R = matrix⁻¹, and whether `matrix` is indefinite.

    A variable that the earlier ones explain gets a zero row and column: see `kept`.
    """
    noise = REDUNDANT_VARIANCE * jnp.abs(jnp.diag(matrix))
    return _gram_schmidt(jnp.eye(len(matrix)), lambda v: dot(matrix, v), lambda v: (v * v) @ noise)


@inverse_root.defjvp
def _inverse_root_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    root, indefinite = inverse_root(*primals)
    change = root @ tangents[0] @ root.T
    lower = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return (root, indefinite), (-(lower * change) @ root, jnp.zeros((), jax.dtypes.float0))


def kept(root: Array) -> Array:
    """Which variables `inverse_root` did not find redundant."""
    return jnp.diag(root) != 0


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
