"""Stochastic discount factors m(w, b), each with the start values of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxgmm.checks import known_options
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

    def __call__(self, w: Any, b: Any) -> Any:
        return self.function(w, b)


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
    ψ = 1, so try a start on each side of it.
    """

    def discount_factor(w: Any, b: Any) -> Any:
        theta = (1 - b["gamma"]) / (1 - 1 / b["psi"])
        level = b["beta"] ** theta
        return level * w[growth] ** (-theta / b["psi"]) * w[wealth_return] ** (theta - 1)

    gross = column_names("epstein_zin", [growth, wealth_return])
    return DiscountFactor(discount_factor, {"beta": 1.0, "gamma": 2.0, "psi": 0.5}, "beta", gross)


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
