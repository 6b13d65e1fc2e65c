"""Stochastic discount factors m(w, b), each with the start values of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.engine.backend import Array, xp
from jaxgmm.errors import OptionError
from jaxgmm.models.arguments import column_names


@dataclass(frozen=True)
class DiscountFactor:
    """A function m(w, b), and what `asset_pricing` must know about it."""

    function: Callable[[Any, Any], Any]
    start: Mapping[str, float] | None = None
    scale: str | None = None  # the parameter that only scales m
    gross: tuple[str, ...] = ()  # the columns that must be gross rates
    lagged: tuple[str, ...] = ()  # the columns whose first lag it reads
    coordinates: Callable[[tuple[str, ...]], Any] | None = None  # the solver's, from b's names

    def __call__(self, w: Any, b: Any) -> Any:
        return self.function(w, b)


@dataclass(frozen=True)
class Exponents:
    """Epstein and Zin's m as exp(a) G^(-c) R^(θ - 1), which has no pole: a = θ log β, c = θ/ψ.

    x has θ, c and a in the places of γ, ψ and β, if b has a β. One that is held keeps its place,
    and if that is γ then θ takes the place of ψ.
    """

    positions: tuple[int, ...]  # in b, of γ, ψ and β
    held: tuple[bool, ...] = (False, False, False)

    @classmethod
    def among(cls, names: tuple[str, ...]) -> "Exponents | None":
        """The coordinates for a b with these names, or None if b has other parameters."""
        own = ("gamma", "psi", "beta")[: max(len(names), 2)]
        return cls(tuple(map(names.index, own))) if sorted(own) == sorted(names) else None

    def holding(self, positions: tuple[int, ...]) -> "Exponents | None":
        """The coordinates with these entries of b held fixed, or None if that leaves no pole."""
        held = tuple(j in positions for j in self.positions)
        return None if held[0] and held[1] else replace(self, held=held)

    def from_params(self, params: Array) -> Array:
        """x at b."""
        gamma, psi, *beta = (params[j] for j in self.positions)
        theta = (1 - gamma) / (1 - 1 / psi)
        x = [gamma, theta] if self.held[0] else [theta, psi if self.held[1] else theta / psi]
        x += [each if self.held[2] else theta * xp.log(each) for each in beta]
        return xp.stack(x)[np.argsort(self.positions)]

    def to_params(self, x: Array) -> tuple[Array, Array]:
        """b at x, and its Jacobian in the entries that are not held."""
        x, unit = x[np.array(self.positions)], xp.eye(len(x))[np.array(self.positions)]
        theta, along_theta = (x[1], unit[1]) if self.held[0] else (x[0], unit[0])
        if self.held[0]:
            c = theta + x[0] - 1
            values, derivatives = [x[0], theta / c], [unit[0], (x[0] - 1) / c**2 * unit[1]]
        elif self.held[1]:
            values = [1 - theta + theta / x[1], x[1]]
            derivatives = [(1 / x[1] - 1) * unit[0], unit[1]]
        else:
            values = [1 - theta + x[1], theta / x[1]]
            derivatives = [unit[1] - unit[0], (unit[0] - theta / x[1] * unit[1]) / x[1]]
        if len(x) == 3:
            beta = xp.exp(x[2] / theta)
            jacobian = beta * (unit[2] - x[2] / theta * along_theta) / theta
            values.append(x[2] if self.held[2] else beta)
            derivatives.append(unit[2] if self.held[2] else jacobian)
        order = np.argsort(self.positions)
        return xp.stack(values)[order], xp.stack(derivatives)[order]


def lag_name(column: str, order: int) -> str:
    """The name of a column `order` rows earlier."""
    return f"{column}_lag{order}" if order else column


@known_options
def power_utility(growth: str) -> DiscountFactor:
    """Power utility: m = β G^(-γ).

    The parameters are `beta` and `gamma` (Hansen and Singleton, 1982).

    Parameters
    ----------
    growth : str
        The column that holds G, the gross growth of consumption.

    Returns
    -------
    callable
        The discount factor m(w, b), with its start values, for `asset_pricing`.

    Examples
    --------
    >>> from jaxgmm import models
    >>> models.power_utility("growth")({"growth": 2.0}, {"beta": 1.0, "gamma": 2.0})
    0.25
    """

    def discount_factor(w: Any, b: Any) -> Any:
        return b["beta"] * w[growth] ** -b["gamma"]

    gross = column_names("growth", [growth])
    return DiscountFactor(discount_factor, {"beta": 1.0, "gamma": 1.0}, "beta", gross)


@known_options
def epstein_zin(growth: str, wealth_return: str) -> DiscountFactor:
    """Recursive utility: m = β^θ G^(-θ/ψ) R^(θ - 1), with θ = (1 - γ)/(1 - 1/ψ).

    The parameters are `beta`, risk aversion `gamma` and the elasticity of intertemporal
    substitution `psi` (Epstein and Zin, 1991). At ψ = 1/γ this is power utility. θ has a pole at ψ
    = 1, so the solver works on the exponents of m, and can cross it.

    Parameters
    ----------
    growth : str
        The column that holds G, the gross growth of consumption.
    wealth_return : str
        The column that holds R, the gross return on wealth.

    Returns
    -------
    callable
        The discount factor m(w, b), with its start values, for `asset_pricing`.
    """

    def discount_factor(w: Any, b: Any) -> Any:
        theta = (1 - b["gamma"]) / (1 - 1 / b["psi"])
        level = b["beta"] ** theta
        return level * w[growth] ** (-theta / b["psi"]) * w[wealth_return] ** (theta - 1)

    gross = column_names("epstein_zin", [growth, wealth_return])
    start = {"beta": 1.0, "gamma": 2.0, "psi": 0.5}
    return DiscountFactor(discount_factor, start, "beta", gross, coordinates=Exponents.among)


@known_options
def external_habit(growth: str) -> DiscountFactor:
    """Utility over C / C₋₁^κ, with C₋₁ taken as given: m = β G^(-γ) G₋₁^(κ(γ - 1)).

    The parameters are `beta`, `gamma` and `kappa` (Abel, 1990). At κ = 0 this is power utility.
    κ drops out at γ = 1, so try a start on each side of it.

    Parameters
    ----------
    growth : str
        The column that holds G, the gross growth of consumption.

    Returns
    -------
    callable
        The discount factor m(w, b), with its start values, for `asset_pricing`.
    """

    def discount_factor(w: Any, b: Any) -> Any:
        habit = w[lag_name(growth, 1)] ** (b["kappa"] * (b["gamma"] - 1))
        return b["beta"] * w[growth] ** -b["gamma"] * habit

    gross, start = column_names("growth", [growth]), {"beta": 1.0, "gamma": 2.0, "kappa": 0.0}
    return DiscountFactor(discount_factor, start, "beta", gross, lagged=gross)


@known_options
def linear_factors(factors: Any) -> DiscountFactor:
    """A discount factor that is linear in factors: m = a - f'b.

    The parameters are `const`, which is a, and one named after each factor.

    Parameters
    ----------
    factors : str or list of str
        The columns that hold f.

    Returns
    -------
    callable
        The discount factor m(w, b), with its start values, for `asset_pricing`.
    """
    names = column_names("factors", factors)
    if "const" in names:
        raise OptionError('The discount factor has its own "const". Leave it out of the factors.')

    def discount_factor(w: Any, b: Any) -> Any:
        return b["const"] - sum(b[name] * w[name] for name in names)

    return DiscountFactor(discount_factor, {"const": 1.0, **dict.fromkeys(names, 0.0)}, "const")
