"""Ready-made moment functions, and thin front doors over the one estimator."""

from jaxgmm.lazy import on_demand

_HOMES = {
    "asset_pricing": "pricing",
    "epstein_zin": "discount",
    "external_habit": "discount",
    "extremum": "likelihood",
    "fixed_point": "contraction",
    "heteroskedasticity_test": "specification",
    "independence_test": "specification",
    "information_matrix_test": "specification",
    "iv_arrays": "linear",
    "linear_factors": "discount",
    "lognormal_economy": "economy",
    "maximum_likelihood": "likelihood",
    "newton_update": "stages",
    "nonlinear_regression": "regression",
    "normality_test": "specification",
    "power_utility": "discount",
    "pricing_moments": "euler",
    "regression_moments": "regression",
    "score_moments": "likelihood",
    "simulated_moments": "simulated",
    "smm": "simulated",
    "system": "systems",
    "two_stage": "stages",
    "with_seeds": "simulated",
}

__getattr__ = on_demand(__name__, _HOMES)

__all__ = list(_HOMES)
