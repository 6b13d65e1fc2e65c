"""The variables of a formula, evaluated on a table, with the rows in which each is missing."""

import os
import re
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np

from jaxgmm import errors
from jaxgmm.data import reader, rows
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError, GMMError, listed, suggestion

# Such an expression decides for itself what a gap means, or reads another row than its own.
_HANDLES_GAPS = re.compile(
    r"\b(isnan?|isna|isnull|notna|notnull|isfinite|nan_to_num|fillna|ffill|bfill|interpolate"
    r"|lag|shift)\("
)
_LOOKS_NUMERIC = re.compile(r"[\s(<>$€£+−-]*\d[\d.,'\s]*([eE][+-]?\d+)?[\s%$€£)]*|\.\d+")


def callers_variables() -> Mapping[str, Any]:
    """The local and global names at the line that called into the package."""
    package = os.path.dirname(errors.__file__) + os.sep
    frame: FrameType = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Variable:
    """One factor of a term: a column, or an expression such as `log(x)`."""

    values: Any  # a pandas Series if categorical; else an array (n,), or a dict of them
    categorical: bool = False
    metadata: Any = None  # formulaic's, which holds the contrasts and the form of the names


@dataclass
class Variables:
    """Evaluates factors on every row of a table, so that a lag is a lag in the whole table."""

    columns: Columns
    context: Mapping[str, Any]
    found: dict[str, Variable] = field(default_factory=dict)
    gaps: dict[str, np.ndarray] = field(default_factory=dict)  # by name: (n,), true where missing
    sources: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each expression's columns
    n_rows: int = 0

    def evaluate(self, factor: Any) -> None:
        """Add a factor of formulaic's, unless it is a number or is known already."""
        name, method = factor.expr, factor.eval_method.value
        if method == "literal" or name in self.found:
            return
        if method == "python":
            self.add(name, *self._expression(name))
        elif name not in self.columns.names and hasattr(self.context.get(name), "__len__"):
            self.add(name, self.context[name])
        else:
            self.add(name, self.columns.raw(self.columns.position(name, "the formula")))

    def add(self, name: str, values: Any, sources: tuple[str, ...] = ()) -> None:
        """Add a variable. It is missing wherever one of the columns `sources` is."""
        metadata = getattr(values, "__formulaic_metadata__", None)
        values = getattr(values, "__wrapped__", values)
        declared = metadata is not None and metadata.kind.value == "categorical"
        parts = _parts(values, metadata)
        for part in [values] if parts is None else parts.values():
            self._check_rows(name, part)

        if parts is not None:
            numbers = {key: reader.numbers(part, f'"{name}"') for key, part in parts.items()}
            variable = Variable(numbers, False, metadata)
            gaps = [self._gap(name, part) for part in numbers.values()]
        elif declared or _is_categorical(name, values):
            import pandas as pd

            labels = pd.Series(values).reset_index(drop=True)
            variable, gaps = Variable(labels, True, metadata), [labels.isna().to_numpy()]
        else:
            variable = Variable(reader.numbers(values, f'"{name}"'))
            gaps = [self._gap(name, variable.values)]
        self.found[name], self.sources[name] = variable, sources

        # `x > 0` is False where x is NaN, so the result alone does not show every gap.
        inherited = np.False_
        for source in sources:
            raw = self.columns.raw(self.columns.names.index(source))
            if np.shape(raw) == (self.n_rows,):
                gap = reader.is_missing(np.asarray(raw))
                self.note_gap(source, gap)
                inherited = inherited | gap
        for gap in gaps:
            self.note_gap(name, gap & ~inherited)

    def add_numbers(self, name: str, values: Any) -> None:
        """Add a column that must hold numbers. A name may come twice only with the same values."""
        self._check_rows(name, values)
        numbers = reader.numbers(values, f'"{name}"')
        if name in self.found and not np.array_equal(self.found[name].values, numbers, True):
            raise DataError(f'Two different columns are named "{name}". Rename one of them.')
        self.add(name, numbers)

    def note_gap(self, name: str, gap: np.ndarray) -> None:
        if gap.any():
            self.gaps[name] = gap | self.gaps.get(name, False)

    def _gap(self, name: str, numbers: np.ndarray) -> np.ndarray:
        return rows.find_gaps(self.columns, name, numbers, np.True_).get(name, np.zeros(1, bool))

    def _check_rows(self, name: str, values: Any) -> None:
        if np.ndim(values) != 1:
            raise DataError(
                f'"{name}" has shape {np.shape(values)}, and needs a value for each row. Put a '
                "constant inside an expression, as in I(2 * x)."
            )
        self.n_rows = self.n_rows or len(values)
        if self.n_rows == 0:
            raise DataError("The data have no rows. Check how they were selected.")
        rows.beside(self.columns, values, f'the values of "{name}"', self.n_rows)

    def _expression(self, text: str) -> tuple[Any, tuple[str, ...]]:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        table = _Table(self.columns, labels=text.startswith("C("), arithmetic="*" in text)
        scalers = {key: _skip_gaps(TRANSFORMS[key]) for key in ("center", "scale", "standardize")}
        names = LayeredMapping(
            LayeredMapping(table, name="data"), self.context, scalers, TRANSFORMS
        )
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(text, names, None, None, None)
        except NameError as error:
            raise DataError(
                f'"{text}" needs "{error.name}", and no column or variable has that name. '
                + suggestion(error.name, self.columns.names)
            ) from error
        except GMMError:
            raise
        except Exception as error:
            for name, column in table.read.items():
                _is_categorical(name, column)  # numbers held as text are the likeliest cause
            raise DataError(f'"{text}" failed with {type(error).__name__}: {error}') from error
        return values, () if _HANDLES_GAPS.search(text) else tuple(table.read)


@dataclass
class _Table(Mapping[str, Any]):
    """The columns as an expression sees them: pandas Series, converted when they are read."""

    columns: Columns
    labels: bool  # whether the values will name levels, and so must keep their type
    arithmetic: bool
    read: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        import pandas as pd

        if name not in self.columns.names:
            raise KeyError(name)
        column = self.columns.raw(self.columns.names.index(name))
        if np.ndim(column) != 1:
            return np.asarray(column)
        if not hasattr(column, "iloc"):
            column = pd.Series(np.asarray(column))
        # Stata's files hold int8, whose squares overflow, and float32, which loses digits.
        kind = column.dtype.kind
        if not self.labels and (kind == "f" or (kind in "iu" and self.arithmetic)):
            column = column.astype(float)
        elif kind in "iu":
            column = column.astype("Int64" if column.hasnans else np.int64)
        self.read[name] = column
        return column

    def __contains__(self, name: object) -> bool:
        return name in self.columns.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns.names)

    def __len__(self) -> int:
        return len(self.columns.names)


def _skip_gaps(transform: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """formulaic takes a mean over every row, so that one NaN would spoil the whole column."""

    def apply(values: Any, *args: Any, **keywords: Any) -> np.ndarray:
        result = np.array(values, float)
        present = ~np.isnan(result).reshape(len(result), -1).any(1)
        result[present] = transform(result[present], *args, **keywords)
        return result

    return apply


def _parts(values: Any, metadata: Any) -> dict[Any, Any] | None:
    """The columns of a variable that has several, such as a spline. None if it has one."""
    if isinstance(values, dict) or (hasattr(values, "iloc") and values.ndim == 2):
        return {key: part for key, part in values.items() if not str(key).startswith("__")}
    if np.ndim(values) != 2:
        return None
    keys = getattr(metadata, "column_names", None) or range(np.shape(values)[1])
    return dict(zip(keys, np.asarray(values).T, strict=True))


def _is_categorical(name: str, values: Any) -> bool:
    """Whether these are labels. Text that looks like numbers is refused, as it may be either."""
    dtype = values.dtype if hasattr(values, "iloc") else np.asarray(values).dtype
    if dtype.name == "category" or dtype.kind not in "OUST":
        return bool(dtype.name == "category")
    import pandas as pd

    levels = pd.unique(np.asarray(values, object))
    levels = levels[~pd.isna(levels)]
    words = [level for level in levels if isinstance(level, str)]
    numeric = [word for word in words if _LOOKS_NUMERIC.fullmatch(word)]
    if words and 2 * (len(words) - len(numeric)) <= len(levels):
        example = numeric[:2] + [word for word in words if not _LOOKS_NUMERIC.fullmatch(word)][:1]
        raise DataError(
            f'"{name}" holds text that looks like numbers, such as {listed(example)}. Convert it '
            "with pandas.to_numeric, or with the decimal and na_values options of "
            f"pandas.read_csv. For a dummy for each of its {len(levels)} values, write C({name})."
        )
    return bool(words)
