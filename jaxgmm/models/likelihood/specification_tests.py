"""Specification tests, each a choice of extra moments for `Fit.moment_test`.

Residuals and variables are standardised by their sample means and variances. Under each null the
moments have no slope in those, so only the estimation of b needs the correction that
`moment_test` makes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.checks import known_options
from jaxgmm.errors import DataError, OptionError
from jaxgmm.models import arguments, row_values
from jaxgmm.models.likelihood.regression import LeastSquares, monomials
from jaxgmm.models.likelihood.scores import Function, LikelihoodFit, gradient
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.moment_function import Instrumented
from jaxgmm.results.fit import Fit
from jaxgmm.results.test_result import TestResult

# A term is redundant if the earlier ones leave less than this share of its length.
_REDUNDANT = 1e-5


@known_options
def normality_test(fit: Fit, *, residual: Function | None = None) -> TestResult:
    """Test that the errors have the skewness and kurtosis of a normal distribution.

    The moments are u³ - 3u and u⁴ - 6u² + 3, for the standardised residual u (Bontemps and
    Meddahi, 2005). `residual(w, b)` defaults to that of a regression or of `instrumented` moments.
    """
    standard = _standard_residual(fit, residual)

    def extra(w: Any, b: Any) -> dict[str, Array]:
        u = standard(w, b)
        return {"skewness": u**3 - 3 * u, "kurtosis": u**4 - 6 * u**2 + 3}

    return replace(fit.moment_test(extra), name="Normality test")


@known_options
def heteroskedasticity_test(
    fit: Fit, variables: Any = None, *, residual: Function | None = None
) -> TestResult:
    """White's (1980) test that e² is uncorrelated with variables, their squares and products.

    `variables` is a list of column names or a function of a row. By default they are the
    instruments, or ∂f/∂b after least squares. Redundant terms, such as a dummy's square, are left
    out. `residual` is as in `normality_test`.
    """
    standard, terms = _standard_residual(fit, residual), _quadratic_terms(fit, variables)
    test = fit.moment_test(lambda w, b: (standard(w, b) ** 2 - 1) * terms(w))
    return replace(test, name="Heteroskedasticity test")


@known_options
def independence_test(
    fit: Fit, variables: Any = None, *, residual: Function | None = None
) -> TestResult:
    """Test that the errors are independent of variables.

    The moments are the covariances of sin u and cos u, for the standardised residual u, with the
    terms of `heteroskedasticity_test`. Both are bounded, so the errors may have heavy tails.
    """
    standard, terms = _standard_residual(fit, residual), _quadratic_terms(fit, variables)

    def waves(w: Any, b: Any) -> Array:
        return jnp.array([jnp.sin(standard(w, b)), jnp.cos(standard(w, b))])

    means = _mean_and_spread(fit, waves)[0]
    test = fit.moment_test(lambda w, b: jnp.outer(waves(w, b) - means, terms(w)))
    return replace(test, name="Independence test")


@known_options
def information_matrix_test(fit: LikelihoodFit) -> TestResult:
    """White's (1982) test that E[H + ss'] = 0, for a row's score s and Hessian H.

    Entries that the score and the earlier entries explain are left out. The test rejects a true
    model too often unless the sample is large.
    """
    if not isinstance(fit, LikelihoodFit):
        raise OptionError("The information matrix test needs a fit from maximum_likelihood.")
    problem = _problem_of(fit)
    objective, layout = problem.options.g.objective, problem.layout

    def indicators(w: Any, b: Any) -> Array:
        def score(params: Array) -> Array:
            return gradient(objective, w, layout.unflatten(params))

        at = row_values.flattened(b)
        matrix = jax.jacfwd(score)(at) + jnp.outer(score(at), score(at))
        return jnp.concatenate([score(at), matrix[np.triu_indices(layout.size)]])

    kept = _not_redundant(row_values.over_rows(problem, indicators)(fit._values), layout.size)
    if len(kept) == 0:
        raise OptionError(
            "The score implies the information equality here. Nothing is left to test."
        )
    test = fit.moment_test(lambda w, b: indicators(w, b)[kept])
    return replace(test, name="Information matrix test")


def _problem_of(fit: Fit) -> Problem:
    if not isinstance(fit, Fit):
        raise OptionError(f"The first argument must be a fit, not a {type(fit).__name__}.")
    fit._require_convergence("A specification test")
    if fit._problem.options.whole_sample or fit.n_obs is None:
        raise OptionError("This test needs a model written for one row. Use fit.moment_test.")
    return fit._problem


def _mean_and_spread(fit: Fit, function: Function) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each value of `function`, the latter 0 for a constant."""
    problem = _problem_of(fit)
    rows, shares = (
        row_values.over_rows(problem, function)(fit._values),
        row_values.row_shares(problem),
    )
    if not np.isfinite(rows).all():
        raise DataError(
            "The residual or a variable of the test is missing or infinite in a row that the fit "
            "used. Drop those rows before fitting."
        )
    mean = rows @ shares
    spread = np.sqrt((rows - mean[:, None]) ** 2 @ shares)
    return mean, np.where(spread > 1e-12 * np.abs(mean), spread, 0.0)


def _standard_residual(fit: Fit, residual: Function | None) -> Callable[[Any, Any], Array]:
    g = _problem_of(fit).options.g
    if residual is None and not isinstance(g, Instrumented | LeastSquares):
        raise OptionError("This model has no residual of its own. Pass residual=lambda w, b: ...")
    function = g.residual if residual is None else residual
    arguments.needs_function("residual", function, "e(w, b)")

    def error(w: Any, b: Any) -> Array:
        return row_values.one_number(
            row_values.flattened(function(w, b)), "The residual of this test"
        )

    mean, spread = _mean_and_spread(fit, error)
    if not spread.all():
        raise DataError("The residual is the same in every row, so there is nothing to test.")
    # Arrays, unlike Python numbers, are not compiled into the program.
    return lambda w, b: ((error(w, b) - mean) / spread)[0]


def _variables(fit: Fit, variables: Any) -> Callable[[Any], Any]:
    g = fit._problem.options.g
    if callable(variables):
        return variables
    if variables is not None and (names := arguments.column_names("variables", variables)):
        return lambda w: {name: w[name] for name in names}
    if variables is None and isinstance(g, Instrumented):
        return g.instruments
    if variables is None and isinstance(g, LeastSquares):
        return lambda w: gradient(g.residual, w, fit._layout.unflatten(jnp.asarray(fit._values)))
    raise OptionError("Name the variables to test against: variables=[...].")


def _quadratic_terms(fit: Fit, variables: Any) -> Callable[[Any], Array]:
    """The variables with their squares and products, centred and with none redundant."""
    function = _variables(fit, variables)
    mean, spread = _mean_and_spread(fit, lambda w, b: row_values.flattened(function(w)))
    varying = np.flatnonzero(spread)
    if len(varying) == 0:
        raise OptionError("No variable of the test varies across rows. Pass variables=[...].")
    # Position -1 holds the constant, which makes a linear term a product too.
    pairs = np.array([(-1, -1), *((*term, -1)[:2] for term in monomials(len(varying), 2))])

    def products(w: Any, b: Any = None) -> Array:
        values = (row_values.flattened(function(w))[varying] - mean[varying]) / spread[varying]
        return jnp.append(values, 1.0)[pairs].prod(1)

    rows = row_values.over_rows(fit._problem, products)(fit._values)
    kept = _not_redundant(rows, 1)
    centre = rows[kept] @ row_values.row_shares(fit._problem)
    return lambda w: products(w)[kept] - centre


def _not_redundant(rows: np.ndarray, first: int) -> np.ndarray:
    """The positions, from `first` on, of the rows (terms, n) that earlier rows do not span."""
    basis, kept = np.zeros((0, rows.shape[1])), []
    for position, row in enumerate(rows):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > _REDUNDANT * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
    return np.array([position for position in kept if position >= first], int)
