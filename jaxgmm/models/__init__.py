"""Ready-made moment functions, and thin front doors over the one estimator."""

from jaxgmm.lazy import on_demand

_HOMES = {
    "asset_pricing": "pricing",
    "epstein_zin": "discount",
    "external_habit": "discount",
    "iv_arrays": "linear",
    "linear_factors": "discount",
    "lognormal_economy": "economy",
    "power_utility": "discount",
    "pricing_moments": "euler",
    "system": "systems",
    "two_stage": "stages",
}

__getattr__ = on_demand(__name__, _HOMES)

__all__ = list(_HOMES)
