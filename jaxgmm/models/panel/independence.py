"""Dropping a panel's collinear columns, and refusing a model that too few are left to identify."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine import linalg
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.moments.linear_rows import StackedColumn
from jaxgmm.errors import DataError, IdentificationError, listed
from jaxgmm.models.linear import collinearity, resting
from jaxgmm.models.panel import series
from jaxgmm.models.panel.stacking import STANDARD, Stack, group_of

_NEARLY = 1e-3  # a column is nearly collinear if the earlier ones leave less of its length
_FEW_UNITS = 100
_inverse_factor = FromPython(linalg.inverse_factor)


def keep_independent(
    stack: Stack, weights: Any, drop_regressors: bool, constrained: bool, condition: bool
) -> tuple[np.ndarray, list[str]]:
    """Drop the collinear regressors and instruments from `stack`.

    Returns a triangular factor of (Z'HZ/n)⁻¹, and the names of the regressors dropped. With
    `condition`, an instrument that earlier ones nearly explain is taken net of them.
    """
    dropped = _redundant_regressors(stack, drop_regressors, constrained)
    regressors = [name for name in stack.regressors if name not in dropped]
    checks.within_limit("parameters", len(regressors), checks.MAX_PARAMS)
    checks.within_limit("instruments", len(stack.instruments), checks.MAX_MOMENTS)
    _check_lags(stack)
    if condition:
        _condition(stack)
    factor, kept = np.zeros((0, 0)), np.zeros(0, bool)
    if stack.instruments:
        between = stack.model.error_cov(stack.n_periods)
        if large_levels(stack):
            factor = _factor_under_large_level(stack, between, weights, condition)
        else:
            products = stack.products([*stack.instruments.values()], between, weights)
            factor, _ = _inverse_factor(products)
        kept = np.diag(factor) != 0
    stack.keep(regressors, set(compress(stack.instruments, kept)))
    if kept.sum() < (1 if constrained else len(regressors)):
        raise IdentificationError(
            f"There are too few instruments: {kept.sum()} for {len(regressors)} regressors. Add "
            "variables or lags to gmm, or use more periods."
        )
    return factor[np.ix_(kept, kept)], [name for name in dropped if name not in stack.panel.added]


def resting_directions(stack: Stack, clusters: Sequence[np.ndarray]) -> np.ndarray | None:
    """The directions (r, k) of the coefficients that one unit or cluster determines, if any."""
    columns, count, directions = [*stack.regressors.values()], stack.used.shape[1], []

    def design(groups: np.ndarray, units: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, used = stack.spelt_out(columns, units), stack.used[:, units]
        return x, x, np.broadcast_to(groups[units], used.shape)[used]

    for groups in clusters or [np.arange(count)]:
        if not resting.is_spread(*design(groups, slice(None, None, 1 + count // _FEW_UNITS))):
            directions += list(resting.directions(*design(groups, slice(None))))
    return np.array(directions) if directions else None


def _redundant_regressors(stack: Stack, may_drop: bool, constrained: bool) -> list[str]:
    """The regressors to drop. One of the user's is refused instead, unless `may_drop`.

    The time effects are taken first, so that a regressor which they explain is the one named. A
    constraint may identify any regressor of the user's, so then only the added ones are looked at.
    """
    added = stack.panel.added
    names = [*added, *(name for name in stack.regressors if name not in added)]
    if not names:
        raise IdentificationError("The transform removes the intercept. Add a regressor.")
    names = list(added) if constrained else names
    empty = [name for name in names if not stack.regressors[name].cells]
    names = [name for name in names if name not in empty]
    columns, collinear = [stack.regressors[name] for name in names], []
    if _nearly_collinear(stack, columns):
        redundant = _remainders(stack, stack.spelt_out(columns)).redundant
        collinear = np.array(names)[redundant].tolist()
    refused = not (may_drop and names)
    if refused and (own := [name for name in empty if name not in added]):
        if stack.model.system:
            raise IdentificationError(
                f"The regressor {listed(own)} is zero in every period used. Leave it out."
            )
        raise IdentificationError(
            f"The regressor {listed(own)} never varies within a unit, so the unit effects absorb "
            "it. Leave it out, or estimate it from the levels with system=True."
        )
    if refused and (own := [name for name in collinear if name not in added]):
        effects = " or the time effects" if stack.model.time_effects else ""
        raise IdentificationError(
            f"The regressor {listed(own)} is collinear with the other regressors{effects}, once "
            "the unit effects are removed. Leave it out, or pass drop_redundant=True."
        )
    return [*empty, *collinear]


def _nearly_collinear(stack: Stack, columns: list[StackedColumn]) -> bool:
    """Whether earlier columns nearly explain one, so that cross-products cannot judge it."""
    if not columns:
        return False
    products = stack.products(columns, np.eye(len(stack.used)))
    terms = (_inverse_factor(products)[0] ** 2 * np.diag(products)).max(1)
    return not ((terms > 0) & (terms < _NEARLY**-2)).all()


def _remainders(stack: Stack, table: np.ndarray) -> collinearity.Remainders:
    return collinearity.remainders(table, split=int(stack.used[: stack.n_periods].sum()))


def _condition(stack: Stack) -> None:
    """Take a standard instrument such as year² net of the earlier ones, as `iv` does."""
    names = [name for name in stack.instruments if stack.groups[name][:1] in ((), (STANDARD,))]
    if _nearly_collinear(stack, columns := [stack.instruments[name] for name in names]):
        remainders = _remainders(stack, table := stack.spelt_out(columns))
        for j in np.flatnonzero(~remainders.redundant & (remainders.shares < _NEARLY)):
            stack.orthogonalise(names[j], table @ remainders.combinations[:, j], [])


def _factor_under_large_level(
    stack: Stack, between: np.ndarray, weights: Any, condition: bool
) -> np.ndarray:
    """The factor of (Z'HZ/n)⁻¹ by QR, since cross-products of large levels lose the changes.

    A lag is taken net of only the instruments that carry its level, and so stays in few equations.
    """
    names, columns = np.array([*stack.instruments]), [*stack.instruments.values()]
    factor = stack.factor(columns, between, weights)
    remainders = collinearity.of_factor(factor, int(stack.used.sum()))
    terms = np.abs(remainders.combinations) * np.linalg.norm(factor, axis=0)[:, None]
    net = factor * ~remainders.redundant
    for j in np.flatnonzero(~remainders.redundant & (remainders.shares < _NEARLY) & condition):
        large = np.flatnonzero(terms[:, j] > 10 * remainders.shares[j] * terms[:, j].max())
        large, mix = np.union1d(large, j), remainders.combinations[:, j]
        values = stack.spelt_out([columns[i] for i in large]) @ mix[large]
        stack.orthogonalise(str(names[j]), values, names[large[:-1]].tolist())
        net[:, j] = factor[:, large] @ mix[large]
    weight_factor, _ = _inverse_factor(net.T @ net)
    if (~remainders.redundant & (np.diag(weight_factor) == 0)).any():
        raise too_large_a_level(stack, "Leave out weight=, or centre it.")
    return np.asarray(weight_factor)


def large_levels(stack: Stack) -> list[str]:
    """The variables in `gmm` whose level is far above their changes."""
    norm = np.linalg.norm
    return [
        name
        for name, x in stack.panel.gmm.items()
        if norm(series.difference(x).values) < _NEARLY * norm(x.values)
    ]


def too_large_a_level(stack: Stack, advice: str) -> DataError:
    return DataError(
        f"The level of {listed(large_levels(stack))} is so far above its changes that its lags "
        f"cannot be told apart as they stand. {advice}"
    )


def _check_lags(stack: Stack) -> None:
    groups = {group for each in stack.groups.values() for group in each}
    for name, (first, _) in stack.model.gmm.items():
        if group_of(name) not in groups:
            raise DataError(
                f'There are too few periods for the lags of "{name}" in gmm: no equation has a '
                f"value of it at lag {first} or later that is not zero or missing. The data have "
                f"{stack.n_periods} periods."
            )
