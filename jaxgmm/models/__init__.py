"""Ready-made moment functions, and thin front doors over the one estimator."""

from jaxgmm.lazy import on_demand

__getattr__ = on_demand(
    __name__, {"iv_arrays": "linear", "system": "systems", "two_stage": "stages"}
)

__all__ = ["iv_arrays", "system", "two_stage"]
