"""What a pickle of a result holds: a version, and plain Python values under fixed names.

The only name of this package in it is `jaxgmm.storage.restore`, which therefore never moves.
Classes are known by their words in `KINDS`, so files can move without breaking what users stored.
A change in what a result's attributes are called or mean needs a new version, and a migration here.
"""

from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any

import numpy as np

from jaxgmm.errors import GMMError

VERSION = 2

KINDS = {
    "array fit": "model.ArrayFit",
    "batch": "results.batch.Batch",
    "bootstrap": "results.bootstrap.Bootstrap",
    "bootstrap estimates": "results.bootstrap.BootstrapEstimates",
    "bootstrap plan": "replication.bootstrap.Plan",
    "break test": "results.break_test.BreakTest",
    "comparison": "report.side_by_side.Comparison",
    "comparison column": "report.side_by_side.Column",
    "comparison figure": "report.side_by_side.Figure",
    "confidence set": "results.confidence_set.ConfidenceSet",
    "estimates": "results.estimates.Estimates",
    "concentrated test": "results.concentrated_test.ConcentratedTest",
    "factor fit": "models.pricing.factor_fit.FactorFit",
    "figures": "report.table.Figures",
    "fit": "results.fit.Fit",
    "hj distance": "models.pricing.fit.HJDistance",
    "layout": "problem.layout.Layout",
    "least squares fit": "models.likelihood.regression.LeastSquaresFit",
    "likelihood fit": "models.likelihood.scores.LikelihoodFit",
    "linear fit": "models.linear.fit.LinearFit",
    "local power": "results.power.LocalPower",
    "matched fit": "models.structural.match_moments.MatchedFit",
    "newton update": "models.structural.newton_update.NewtonUpdate",
    "panel fit": "models.panel.fit.PanelFit",
    "panels": "report.side_by_side.Panels",
    "power curve": "results.study.PowerCurve",
    "pricing fit": "models.pricing.fit.PricingFit",
    "replications": "replication.jobs.Results",
    "searched set": "results.confidence_set.SearchedSet",
    "studies": "results.studies.Studies",
    "study": "results.study.Study",
    "summary": "report.table.Summary",
    "table": "report.table.Table",
    "test": "results.test_result.TestResult",
    "traced estimates": "replication.traced_results.TracedEstimates",
    "traced test": "replication.traced_results.TracedTest",
    "two-stage fit": "models.structural.two_stage.TwoStageFit",
}
_KIND_OF = {f"jaxgmm.{home}": kind for kind, home in KINDS.items()}


def reduce(result: Any, protocol: Any) -> Any:
    """A result's `__reduce_ex__`. A user's own subclass pickles as any object does."""
    if kind_of(type(result)) is None:
        return object.__reduce_ex__(result, protocol)
    return restore, (VERSION, _encode(result))


def restore(version: int, content: Any) -> Any:
    """The result that was stored as `content`."""
    if version != VERSION:
        raise _from_later_release(f"in format {version}")
    return _decode(content)


def kind_of(cls: type) -> str | None:
    """The word under which a class is stored, if it has one."""
    return _KIND_OF.get(f"{cls.__module__}.{cls.__qualname__}")


def _encode(value: Any) -> Any:
    """Plain values. Every tuple among them starts with a word that says what it stands for."""
    if kind := kind_of(type(value)):
        return kind, _encode(_attributes(value))
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        return value.item()
    if hasattr(value, "__array__") and hasattr(value, "device"):  # NumPy's or JAX's
        array = np.asarray(value)
        if array.dtype.kind != "O":
            return "array", (array.dtype.str, array.shape, array.tobytes())
    if type(value) is dict:
        return {key: _encode(part) for key, part in value.items()}
    if type(value) is list:
        return [_encode(part) for part in value]
    if isinstance(value, tuple):
        return "tuple", [_encode(part) for part in value]
    return value


def _decode(content: Any) -> Any:
    if type(content) is dict:
        return {key: _decode(part) for key, part in content.items()}
    if type(content) is list:
        return [_decode(part) for part in content]
    if type(content) is not tuple:
        return content
    kind, body = content
    if kind == "array":
        dtype, shape, numbers = body
        return np.frombuffer(numbers, dtype).reshape(shape).copy()
    if kind == "tuple":
        return tuple(_decode(body))
    if kind not in KINDS:
        raise _from_later_release(f'as a "{kind}"')
    module, _, name = KINDS[kind].rpartition(".")
    return _build(getattr(import_module(f"jaxgmm.{module}"), name), _decode(body))


def _attributes(record: Any) -> dict[str, Any]:
    if isinstance(record, tuple):
        return dict(record._asdict())  # type: ignore[attr-defined]
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    return dict(record.__getstate__())


def _build(cls: Any, attributes: dict[str, Any]) -> Any:
    if issubclass(cls, tuple) or is_dataclass(cls):
        return cls(**attributes)
    if issubclass(cls, str):
        return cls(attributes["_source"], *attributes.get("_below", ()))
    record = object.__new__(cls)
    getattr(record, "__setstate__", vars(record).update)(attributes)
    return record


def _from_later_release(how: str) -> GMMError:
    return GMMError(
        f"This result was pickled {how}, which this release of jaxgmm cannot read. Upgrade jaxgmm."
    )
