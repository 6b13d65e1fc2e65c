"""What a pickle keeps of a fit: its numbers and labels, and neither g nor the data."""

from typing import Any

import numpy as np

from jaxgmm.engine.inexact.cloud import Cloud
from jaxgmm.engine.inexact.differences import Differences
from jaxgmm.engine.recipe import Estimate, Minima, Solution, Tilt
from jaxgmm.errors import GMMError
from jaxgmm.problem.layout import Layout

VERSION = 1
_PLAIN = ("moment_names", "total_rows", "n_obs", "conventions", "active_bounds", "alerts")
_REBUILT = ("source", "estimate", "layout", "values", "cov", "residual_df", "kept", "callbacks")


def save(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state of a fit with these attributes. Those that a subclass adds go in as they are."""
    estimate, layout = attributes["_estimate"], attributes["_layout"]
    own = {f"_{name}" for name in (*_PLAIN, *_REBUILT, "j_ceiling")}
    return {
        "version": VERSION,
        "parts": layout.parts,
        "stem": layout.stem,
        "estimate": _as_dicts(estimate),
        "kept": attributes["_kept"],
        "j_ceiling": attributes.get("_j_ceiling", np.inf),
        **{name: attributes[f"_{name}"] for name in _PLAIN},
        "others": {name: value for name, value in attributes.items() if name not in own},
    }


def load(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a fit with this state."""
    if state.get("version") != VERSION:
        raise GMMError(
            f"This fit was pickled in format {state.get('version')}, and this release of jaxgmm "
            f"reads format {VERSION}. Upgrade jaxgmm, or fit the model again."
        )
    estimate = _as_arrays(Estimate, state["estimate"])
    return {
        "_source": None,
        "_estimate": estimate,
        "_layout": Layout(state["parts"], state["stem"]),
        "_values": estimate.solution.params,
        "_cov": estimate.cov,
        "_residual_df": float(estimate.residual_df),
        "_kept": None if state["kept"] is None else np.array(state["kept"]),
        "_j_ceiling": state.get("j_ceiling", np.inf),
        **{f"_{name}": state[name] for name in _PLAIN},
        **state["others"],
    }


def _as_dicts(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _as_dicts(part) for name, part in value._asdict().items()}
    return None if value is None else np.asarray(value)


def _as_arrays(record: Any, fields: Any) -> Any:
    if not isinstance(fields, dict):
        return None if fields is None else np.array(fields)
    records: dict[str, Any] = {"solution": Solution, "minima": Minima, "tilt": Tilt}
    records["tuning"] = Cloud if "width" in (fields.get("tuning") or ()) else Differences
    return record(**{name: _as_arrays(records.get(name), part) for name, part in fields.items()})
