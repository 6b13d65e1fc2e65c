"""The modules of release 0.1 that have moved since. Its pickles name classes by those paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module that held a result, a part of one or a part of a model, and where those are now.
MOVED = {
    "inputs": [],
    "inputs.checks": ["checks"],
    "inputs.covariances": ["problem.covariances"],
    "inputs.layout": ["problem.layout"],
    "inputs.moments": ["problem.moment_function"],
    "inputs.options": ["problem.options"],
    "models.discount": ["models.pricing.discount_factors"],
    "models.euler": ["models.pricing.euler_equations"],
    "models.linear_fit": ["models.linear.fit"],
    "models.pricing_fit": ["models.pricing.fit"],
    "models.regression": ["models.likelihood.regression"],
    "models.stages": ["models.structural.two_stage", "models.structural.newton_update"],
    "report.comparison": ["report.side_by_side"],
    "results.replicate": ["replication.replicate"],
    "results.test": ["results.tests"],
}
# The same for names that have left a module which is still there.
_LEFT = {"jaxgmm.models.likelihood": ("scores", ("LikelihoodFit", "Score"))}
_HOMES = {f"jaxgmm.{old}": homes for old, homes in MOVED.items()}


class _Forwarder:
    """An importer that makes an old module when it is asked for, and so costs nothing before."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _HOMES:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=not _HOMES[name])

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__]:
            names = vars(import_module(f"jaxgmm.{home}"))
            vars(module).update({key: names[key] for key in names if not key.startswith("_")})


def former_name(module: str, name: str) -> Any:
    """A module's `__getattr__`, for what it had under this name in release 0.1."""
    home, names = _LEFT[module]
    if name not in names:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(f"{module}.{home}"), name)


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(_Forwarder())
