"""The minimum for moments that are affine in the parameters."""

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.criterion import Criterion, Minimum, Point, is_settled

_REFINEMENTS = 4


def minimise(criterion: Criterion, start: Array) -> Minimum:
    """Solve affine moments by least squares, then remove the rounding that the data still show."""
    # The Jacobian does not depend on the point, so this costs no pass over the data.
    inverse, _ = linalg.pseudo_inverse(criterion.at(start).jacobian)

    def refine(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        count, point = carry
        point = criterion.at(point.params - linalg.dot(inverse, point.residual))
        criterion.report(point)
        return count + 1, point

    def unsettled(carry: tuple[Array, Point]) -> Array:
        count, point = carry
        more = xp.isfinite(point.cost) & ~is_settled(point, inverse) & (count <= _REFINEMENTS)
        return (count == 0) | more

    _, point = xp.while_loop(unsettled, refine, (xp.int32(0), criterion.blank(start)))
    return Minimum(point, inverse, xp.int32(0), xp.bool_(False))
