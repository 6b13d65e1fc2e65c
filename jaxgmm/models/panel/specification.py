"""What a dynamic panel's options say, checked: the transform, and which terms instrument what."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import count
from math import inf
from numbers import Integral
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data.formula import parser
from jaxgmm.data.formula.parser import Terms, is_change
from jaxgmm.errors import OptionError, listed, suggestion
from jaxgmm.models.panel import series
from jaxgmm.models.panel.series import Series

TIME_EFFECTS = "time_effects"  # their key in `equations`
_EQUATIONS = ("both", "difference", "level", "separate")


class PanelSpecification:
    """The arguments of `dynamic_panel` that state the model."""

    def __init__(
        self,
        formula: Any,
        gmm: Any,
        system: Any,
        collapse: Any,
        transform: Any,
        time_effects: Any,
        h: Any,
        equations: Any,
    ) -> None:
        self.formula = parsed = parser.parse(formula)
        if len(parsed.outcomes) > 1:
            raise OptionError(f"A panel has one outcome, and this has {listed(parsed.outcomes)}.")
        if isinstance(h, bool) or h not in (1, 2, 3):
            raise OptionError(f"h must be 1, 2 or 3, as in xtabond2, not {h!r}.")
        if not isinstance(equations, Mapping | None):
            raise OptionError(f'equations must be a dict such as {{"{TIME_EFFECTS}": "level"}}.')
        self.gmm, self.h = _lag_limits(gmm), int(h)
        self.system = checks.flag("system", system)
        self.collapse = checks.flag("collapse", collapse)
        checks.one_of("transform", transform, ("difference", "orthogonal"))
        self.orthogonal = transform == "orthogonal"
        self.time_effects = checks.flag("time_effects", time_effects)
        self.equations = {spellings(key)[0]: where for key, where in (equations or {}).items()}
        # The transform removes the intercept, so only the level equation has one.
        self.has_intercept = self.system and any(term.degree == 0 for term in parsed.exogenous)

    def own_instruments(self, columns: Collection[str]) -> Terms:
        """The regressors outside the bracket that are not computed from a variable in `gmm`."""
        instrumented = [lags_read([name], columns).keys() for name in self.gmm]
        return tuple(
            term
            for term in self.formula.exogenous
            if term.degree
            and not any(each <= read_by(term, columns).keys() for each in instrumented)
        )

    def equation_of(self, term: Any) -> str:
        """Where a term, a variable of `gmm` or the time effects serve as instruments."""
        keys = [key for key in spellings(term) if key in self.equations]
        if not self.system:
            return "difference"
        return self.equations[keys[0]] if keys else "both"

    def transformed(self, variable: Series, complete: np.ndarray) -> Series:
        if self.orthogonal:
            return series.deviation(variable, complete)
        return series.difference(variable)

    def error_cov(self, n_periods: int) -> np.ndarray:
        """H (equations, equations): up to scale, the covariance of errors with no unit effect."""
        unit = np.eye(n_periods)
        if self.h == 1:
            return np.eye(n_periods * (1 + self.system))
        transform = self.transformed(Series.whole(unit), np.ones((n_periods, 1), bool)).values
        own = unit if self.orthogonal else transform @ transform.T
        across = transform * (self.h == 3)
        return np.block([[own, across], [across.T, unit]]) if self.system else own

    def check(self, columns: Collection[str]) -> None:
        """Refuse `equations` for what is no instrument, and an instrument that cannot be valid."""
        standard = (*self.own_instruments(columns), *self.formula.excluded)
        known = [key for term in (*standard, *self.gmm) for key in spellings(term)]
        known += [TIME_EFFECTS] if self.time_effects else []
        for key, where in self.equations.items():
            if key not in known:
                raise OptionError(
                    f'equations names "{key}", which is no key of gmm and no standard instrument. '
                    + suggestion(key, known)
                )
            checks.one_of(f'equations["{key}"]', where, _EQUATIONS)
            if where != "difference" and not self.system:
                raise OptionError(
                    f'"{key}" is to instrument the level equation, which needs system=True.'
                )

        self._check_validity(standard, columns)

    def first_valid_lag(self, equation: str, of_change: bool = False) -> float:
        """The first lag of the outcome, or of its change, that can be a standard instrument."""
        if equation == "level":  # whose error holds the unit effect
            return 1 if of_change else inf
        return 2 if not self.orthogonal and (of_change or equation == "difference") else inf

    def _check_validity(self, standard: Terms, columns: Collection[str]) -> None:
        outcome = read_by(self.formula.outcomes[0], columns)

        def lag_of_outcome(read: Mapping[str, int]) -> float:
            reads_it = outcome.keys() <= read.keys()
            return min(read[name] - outcome[name] for name in outcome) if reads_it else inf

        for term in standard:
            read = read_by(term, columns)
            if lag_of_outcome(read) < self.first_valid_lag(self.equation_of(term), is_change(term)):
                raise OptionError(
                    f'"{term}" would be an instrument as it stands, though it is computed from the '
                    "outcome and so is correlated with the error. Let deeper lags serve in its "
                    f'place: gmm={{"{self.formula.outcomes[0]}": (2, None)}}.'
                )
            for suspect in self.formula.endogenous:
                computed_from = read_by(suspect, columns).items() <= read.items()
                if computed_from and "groupby(" not in str(term):
                    raise OptionError(
                        f'"{term}" would be an instrument, though it is computed from the '
                        f'endogenous "{suspect}". As a regressor it belongs in the bracket.'
                    )
        for name, (first, _) in self.gmm.items():
            lag = first + lag_of_outcome(lags_read([name], columns))
            if lag < (valid := 2 - (self.equation_of(name) == "level")):
                raise OptionError(
                    f"Lag {lag} of the outcome is correlated with the error, so it is no valid "
                    f'instrument. Begin the lags of "{name}" in gmm at {first + valid - lag}.'
                )


def _lag_limits(gmm: Any) -> dict[str, tuple[int, int | None]]:
    example = '{"n": (2, None), "w": (1, 3)}'
    if not isinstance(gmm, Mapping) or not all(isinstance(name, str) for name in gmm):
        raise OptionError(f"gmm must give the first and last lag of each variable: {example}.")
    limits = {}
    for name, pair in gmm.items():
        first, last = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
        ends: list[Any] = [first] if last is None else [first, last]
        whole = all(isinstance(end, Integral) and not isinstance(end, bool) for end in ends)
        if not (whole and ends == sorted(ends)):
            raise OptionError(
                f'The lags of "{name}" in gmm must be two whole numbers in rising order, with None '
                f"for no last lag, as in {example}. They are {pair!r}."
            )
        limits[name] = (int(ends[0]), None if last is None else int(last))
    return limits


# What the text of a term says: which columns it reads, and at which lags.

_QUOTED = re.compile("`([^`]*)`")


def spellings(term: Any) -> list[str]:
    """A term as Python would write it, and then the variable of which it is a lag."""
    text = str(term)
    if "`" in text or (tree := _parsed(text)) is None:
        return [text]
    inner, lag = _unlagged(tree)
    return [ast.unparse(tree), *(spellings(ast.unparse(inner)) if lag else ())]


def lags_read(expressions: Iterable[str], columns: Collection[str]) -> dict[str, int]:
    """The columns that expressions read, or failing that their other names, at their least lags."""
    lags: dict[str, int] = {}

    def note(name: str, lag: int) -> None:
        lags[name] = min(lag, lags.get(name, lag))

    def visit(node: ast.AST, lag: int) -> None:
        inner, more = _unlagged(node)
        if more:
            visit(inner, lag + more)
        elif isinstance(node, ast.Name):
            note(quoted.get(node.id, node.id), lag)
        else:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                    visit(child, lag)

    for text in expressions:
        quoted = {f"_{j}": name for j, name in enumerate(_QUOTED.findall(text))}
        if text in columns or (tree := _parsed(text)) is None:
            note(text, 0)
        else:
            visit(tree, 0)
    own = {name: lag for name, lag in lags.items() if name in columns}
    return own or {name: lag for name, lag in lags.items() if name != "np"} or {"": 0}


def read_by(term: Any, columns: Collection[str]) -> dict[str, int]:
    return lags_read((factor.expr for factor in term.factors), columns)


def _parsed(text: str) -> ast.expr | None:
    """The expression, with _0, _1 and so on for the names in backticks."""
    numbers = count()
    plain = _QUOTED.sub(lambda _: f" _{next(numbers)} ", text)
    try:
        return ast.parse(plain.strip(), mode="eval").body
    except SyntaxError:
        return None


def _unlagged(node: Any) -> tuple[Any, int]:
    """x and j of lag(x, j), x.shift(j) or lead(x, -j). Anything else has the lag 0."""
    match node:
        case ast.Call(ast.Name("lag" | "lead"), [inner, *rest]) | ast.Call(
            ast.Attribute(inner, "shift"), rest
        ):
            given = [*rest, *(keyword.value for keyword in node.keywords)]
            sign = -1 if getattr(node.func, "id", "") == "lead" else 1
            with suppress(ValueError, TypeError):
                return inner, sign * (int(ast.literal_eval(given[0])) if given else 1)
    return node, 0
