"""The estimator's settings, and the records that it returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.status import Status
from jaxgmm.tracing.graph import static


class DegreesOfFreedom(NamedTuple):
    """What a model says of its sample beyond the numbers of rows and of parameters."""

    removed: int = 0  # the parameters that were partialled out before the fit
    counted: int = 0  # those of them that clustering does not allow for
    crossing: int = 0  # those less the share of them that lies within clusters
    blocks: tuple[int, ...] = ()  # how many parameters each residual has, if a row has several
    observations: int = 0  # if each row is a cluster of observations, their number in all
    may_rest_on_a_row: bool = False  # whether one row may decide a parameter, though Ω is regular

    def variance_factor(self, n: int) -> float:
        """By how much the residuals understate the variance of the errors. A constant is free."""
        return n / max(n - max(self.crossing - 1, 0), 1)


TILTING = ("el", "et")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Config:
    """How to estimate. Its static fields shape the compiled program, and its arrays do not."""

    # A method of `GMM`, or "fixed": one step under an efficient weight.
    method: str = static("two-step")
    covariance: Covariance = static(Covariance())
    vcov: str = static("sandwich")
    optimiser: Any = static()  # from optax; None for the built-in solver
    max_iterations: int = static(2000)  # of the built-in solver, in each minimisation
    drop_redundant: bool = static(False)
    small_sample: bool = static(False)
    smooth: bool = static(True)
    degrees: DegreesOfFreedom = static(DegreesOfFreedom())
    fuller: float | None = static()  # Fuller's constant, if the one step is LIML and not 2SLS
    coordinates: Any = static()  # `Coordinates` for the solver, if the parameters have a pole
    first_factor: Array | None = None  # (l, l): R'R is the first weight; None for the default
    constraints: Constraints = field(default_factory=Constraints)
    resting: Array | None = None  # (r, k): directions known to rest on a single row or cluster

    @property
    def is_liml(self) -> bool:
        return self.fuller is not None and self.method == "one-step"

    @property
    def tilts(self) -> bool:
        """Whether this is empirical likelihood or exponential tilting."""
        return self.method in TILTING

    @property
    def weight_moves(self) -> bool:
        """Whether the last criterion has no fixed weight."""
        return self.method == "cue" or self.tilts

    @property
    def single_step(self) -> bool:
        return self.method in ("one-step", "fixed")


class Minima(NamedTuple):
    """Where each of several starts ended in the last minimisation."""

    params: Array  # (starts, k)
    criterion: Array  # (starts,): n ḡ'Wḡ
    converged: Array  # (starts,)


class Tilt(NamedTuple):
    """How empirical likelihood or exponential tilting makes the moments hold."""

    multipliers: Array  # (l,): λ
    ratio: Array  # the likelihood ratio statistic
    probabilities: Array  # (rows,): with the sampling weights, and for one copy of a row


class Solution(NamedTuple):
    """The estimate, and the sample's moments there. With a `tilt`, G and Ω are those under it."""

    params: Array  # (k,)
    first_params: Array  # (k,): the first step's estimate
    mean: Array  # (l,): ḡ
    jacobian: Array  # (l, k): G
    moment_cov: Array  # (l, l): Ω
    weight_factor: Array  # (l, l): R'R = W, the weight of the last minimisation
    efficient_factor: Array  # (l, l): the same for Ω⁻¹; a dropped moment's row and column are zero
    bandwidth: Array | None  # an automatic HAC bandwidth
    status: Array
    steps: Array  # minimisations run
    iterations: Array  # of the solver, over all of them
    minima: Minima | None
    cov_status: Array = 0  # CONVERGED, or why `efficient_factor` is no efficient weight
    imposed: Array = False  # (l,): the moments with no variance that the weight holds to zero
    unmeasured: Array = False  # (k,): the parameters that rest on a single row or cluster
    approximation: Any = None  # that of the sample's moments
    tilt: Tilt | None = None

    @property
    def residual(self) -> Array:
        """Rḡ (l,), where R'R = W."""
        return self.weight_factor @ self.mean

    @property
    def whitened_jacobian(self) -> Array:
        """RG (l, k)."""
        return self.weight_factor @ self.jacobian


class Estimate(NamedTuple):
    """A solution with its covariance and J test. Both are NaN unless `status` is CONVERGED.

    So are a variance that the sample cannot measure, and J when Ω has no inverse.
    """

    solution: Solution
    cov: Array  # (k, k)
    std_errors: Array  # (k,)
    j_stat: Array
    j_df: Array
    residual_df: Array  # of the t and F references; infinite without the small-sample factor
    status: Array
    path: Array | None = None  # the points that the solver reached, if an eager fit kept them

    def failing(self, status: Array) -> "Estimate":
        """The estimate with this status, and with no covariance or J unless that is CONVERGED."""
        valid = xp.where(status == Status.CONVERGED, 1.0, xp.nan)
        cov, errors, j_stat = self.cov * valid, self.std_errors * valid, self.j_stat * valid
        return self._replace(cov=cov, std_errors=errors, j_stat=j_stat, status=status)


def first_failure(*checks: tuple[Array, Array]) -> Array:
    """Return the status of the first `(failed, status)` pair that failed, or CONVERGED."""
    status = xp.int32(Status.CONVERGED)
    for failed, code in reversed(checks):
        status = xp.where(failed, xp.int32(code), status)
    return status
