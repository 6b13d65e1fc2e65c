"""A fit in stages, each of which a resample must estimate again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgmm.engine import estimator, singular, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import times
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.moments.traced import Moments
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A fit of b, whose moments may use the estimate a of an `earlier` stage."""

    config: Config
    sample: Sample  # its moments are a function of b, or with an earlier stage of b and then a
    params: Any  # (k,): the estimate of b
    earlier: "Stage | None" = None
    # g + Fψ in b alone. It reads Fψ as one more column, and a as a last constant that it lacks.
    corrected: Moments | None = None

    @property
    def chain(self) -> list["Stage"]:
        """This stage, and then all before it."""
        return [self] if self.earlier is None else [self, *self.earlier.chain]

    @property
    def stands_on_a_bound(self) -> bool:
        return bool(self.config.constraints.on_bounds(self.params).any())

    @property
    def allows_a_false_model(self) -> bool:
        config = self.config
        return config.vcov == "misspecified" and not singular.is_exact(config, self.sample)

    def with_samples(self, change: Callable[["Stage"], Sample]) -> "Stage":
        """The same stages, each with the sample `change(stage)`."""
        earlier = None if self.earlier is None else self.earlier.with_samples(change)
        return replace(self, sample=change(self), earlier=earlier)


def refit(stage: Stage) -> tuple[Sample, Estimate]:
    """In compiled code: estimate each stage on its sample. Returns the last, as it was fitted."""
    sample, earlier = stage.sample, stage.earlier
    if earlier is None:
        return sample, estimator.estimate(stage.config, sample, stage.params)
    fitted, first = refit(earlier)
    a, rows = first.solution.params, influence(earlier.config, fitted, first)
    # An estimate that ran off has no influence, and this stage still follows it to its last point.
    rows = jnp.where(first.status == Status.CONVERGED, rows, 0.0)

    def corrected_at(params: Array) -> Sample:
        assert stage.corrected is not None
        jacobian = sample.linearize(jnp.concatenate([params, a]))[1][:, len(params) :]
        moments = replace(stage.corrected, constants=(*stage.corrected.constants, a))
        return replace(sample, moments=moments, columns=(*sample.columns, (jacobian @ rows).T))

    def take_round(params: Array, _: None) -> tuple[Array, Estimate]:
        estimate = estimator.estimate(stage.config, corrected_at(params), params)
        return estimate.solution.params, estimate

    # The first round takes F at the sample's estimate, and the second at the resample's own.
    params, rounds = lax.scan(take_round, jnp.asarray(stage.params), length=2)
    estimate = jax.tree.map(lambda each: each[-1], rounds)
    status = jnp.where(first.status == Status.CONVERGED, estimate.status, first.status)
    return corrected_at(params), estimate.failing(status)


def influence(config: Config, sample: Sample, estimate: Estimate) -> Array:
    """ψ (k, rows), each row's influence on an estimate, with the correction that its errors have.

    It lacks the sampling weights, which a later stage applies, and has a mean of zero under them.
    """
    solution = estimate.solution
    sample = replace(sample, bandwidth=solution.bandwidth)
    if config.vcov == "windmeijer":
        sensitivity, weighed_at, _ = variance.windmeijer_sensitivity(config, sample, solution)
        rows = sensitivity @ sample.rows(weighed_at)
    else:
        rows = variance.row_influence(config, sample, solution)
    rows = rows * config.covariance.scale**0.5  # for the degrees of freedom of absorbed effects
    if sample.weights is not None:
        rows = rows / sample.weights
    shares = times(times(xp.ones(sample.n_rows), sample.weights), sample.counts)
    return rows - (rows @ shares / shares.sum())[:, None]
