"""Stochastic discount factors m(w, b), each with the start values of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.errors import OptionError
from jaxgmm.models.arguments import column_names


@dataclass(frozen=True)
class DiscountFactor:
    """A function m(w, b), and what a front door must know about it."""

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

    x is (θ, c, a), or (θ, c) where β is held at 1.
    """

    positions: tuple[int, ...]  # in b, of γ, ψ and β

    @classmethod
    def among(cls, names: tuple[str, ...]) -> "Exponents | None":
        """For a b with these names, unless it holds other things."""
        own = ("gamma", "psi", "beta")[: max(len(names), 2)]
        return cls(tuple(map(names.index, own))) if sorted(own) == sorted(names) else None

    def from_params(self, params: Array) -> Array:
        """x at b."""
        gamma, psi, *beta = (params[j] for j in self.positions)
        theta = (1 - gamma) / (1 - 1 / psi)
        return xp.stack([theta, theta / psi, *(theta * xp.log(each) for each in beta)])

    def to_params(self, x: Array) -> tuple[Array, Array]:
        """b at x, and its Jacobian."""
        theta, c, unit = x[0], x[1], xp.eye(len(x))
        values = [1 - theta + c, theta / c]
        slopes = [unit[1] - unit[0], (unit[0] - theta / c * unit[1]) / c]
        if len(x) == 3:
            values.append(beta := xp.exp(x[2] / theta))
            slopes.append(beta * (unit[2] - x[2] / theta * unit[0]) / theta)
        order = np.argsort(self.positions)
        return xp.stack(values)[order], xp.stack(slopes)[order]


def lag_name(column: str, order: int) -> str:
    """The name of a column `order` rows earlier."""
    return f"{column}_lag{order}" if order else column


@known_options
def power_utility(growth: str) -> DiscountFactor:
    """m = β G^(-γ), where the column `growth` holds G, the gross growth of consumption.

    The parameters are `beta` and `gamma` (Hansen and Singleton, 1982).
    """

    def discount_factor(w: Any, b: Any) -> Any:
        return b["beta"] * w[growth] ** -b["gamma"]

    gross = column_names("growth", [growth])
    return DiscountFactor(discount_factor, {"beta": 1.0, "gamma": 1.0}, "beta", gross)


@known_options
def epstein_zin(growth: str, wealth_return: str) -> DiscountFactor:
    """m = β^θ G^(-θ/ψ) R^(θ - 1) with θ = (1 - γ)/(1 - 1/ψ), and R the gross return on wealth.

    The parameters are `beta`, risk aversion `gamma` and the elasticity of intertemporal
    substitution `psi` (Epstein and Zin, 1991). At ψ = 1/γ this is power utility. θ has a pole at
    ψ = 1, so the solver works on the exponents of m, and can cross it.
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
    """m = β G^(-γ) G₋₁^(κ(γ - 1)), from utility over C / C₋₁^κ with C₋₁ taken as given.

    The parameters are `beta`, `gamma` and `kappa` (Abel, 1990). At κ = 0 this is power utility.
    κ drops out at γ = 1, so try a start on each side of it.
    """

    def discount_factor(w: Any, b: Any) -> Any:
        habit = w[lag_name(growth, 1)] ** (b["kappa"] * (b["gamma"] - 1))
        return b["beta"] * w[growth] ** -b["gamma"] * habit

    gross, start = column_names("growth", [growth]), {"beta": 1.0, "gamma": 2.0, "kappa": 0.0}
    return DiscountFactor(discount_factor, start, "beta", gross, lagged=gross)


@known_options
def linear_factors(factors: Any) -> DiscountFactor:
    """m = a - f'b, where the columns `factors` hold f.

    The parameters are `const`, which is a, and one named after each factor.
    """
    names = column_names("factors", factors)
    if "const" in names:
        raise OptionError('The discount factor has its own "const". Leave it out of the factors.')

    def discount_factor(w: Any, b: Any) -> Any:
        return b["const"] - sum(b[name] * w[name] for name in names)

    return DiscountFactor(discount_factor, {"const": 1.0, **dict.fromkeys(names, 0.0)}, "const")
