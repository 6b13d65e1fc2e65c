"""Ready-made moment functions, and thin front doors over the one estimator."""

from jaxgmm.lazy import on_demand

_HOMES = {
    "asset_pricing": "pricing.asset_pricing",
    "dynamic_panel": "panel.dynamic_panel",
    "epstein_zin": "pricing.discount_factors",
    "external_habit": "pricing.discount_factors",
    "extremum": "likelihood.scores",
    "factor_model": "pricing.factor_model",
    "fixed_point": "structural.fixed_point",
    "heteroskedasticity_test": "likelihood.specification_tests",
    "independence_test": "likelihood.specification_tests",
    "information_matrix_test": "likelihood.specification_tests",
    "iv_arrays": "linear.single_equation",
    "linear_factors": "pricing.discount_factors",
    "lognormal_economy": "pricing.lognormal_economy",
    "match_moments": "structural.match_moments",
    "maximum_likelihood": "likelihood.scores",
    "newton_update": "structural.newton_update",
    "nonlinear_regression": "likelihood.regression",
    "normality_test": "likelihood.specification_tests",
    "panel_moments": "panel.moments",
    "power_utility": "pricing.discount_factors",
    "pricing_moments": "pricing.euler_equations",
    "regression_moments": "likelihood.regression",
    "score_moments": "likelihood.scores",
    "simulated_moments": "structural.simulated_moments",
    "smm": "structural.simulated_moments",
    "system": "linear.systems",
    "two_stage": "structural.two_stage",
    "with_seeds": "structural.simulated_moments",
}

__getattr__ = on_demand(__name__, _HOMES)

__all__ = list(_HOMES)
