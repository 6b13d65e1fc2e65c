"""How a fit ended, as a number that compiled code can return."""

from enum import IntEnum


class Status(IntEnum):
    """How a fit ended. Batches hold the numbers, and `Status(number)` gives the name.

    The manual's page on errors says what each means, and what to try.
    """

    CONVERGED = 0
    STALLED = 1
    ITERATION_LIMIT = 2
    WEIGHT_DID_NOT_SETTLE = 3
    NOT_FINITE = 4
    NOT_IDENTIFIED = 5
    SINGULAR_COVARIANCE = 6
    INDEFINITE_COVARIANCE = 7
    BAD_WEIGHT = 8
    INFEASIBLE = 9
    TOO_FEW_OBSERVATIONS = 10
    OUTSIDE_CONVEX_HULL = 11
    NOT_SMOOTH = 12

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")
