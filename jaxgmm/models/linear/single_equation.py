"""One linear equation: OLS, IV, 2SLS and efficient GMM."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from jaxgmm.data import reader, rows
from jaxgmm.data.formula import design_matrix, parser
from jaxgmm.data.formula.design_matrix import Design
from jaxgmm.data.formula.variables import Variables
from jaxgmm.data.reader import Columns
from jaxgmm.errors import OptionError, listed
from jaxgmm.models.arguments import selection
from jaxgmm.models.linear.equations import Equation, LinearMoments
from jaxgmm.models.linear.fit import LinearFit
from jaxgmm.models.linear.fitting import fit_linear


def iv(formula: str, data: Any, **options: Any) -> LinearFit:
    """Estimate y = x'b + e from E[z e] = 0, in closed form.

    By default this is efficient two-step GMM (Hansen, 1982) with robust standard errors.
    `method="one-step"` gives 2SLS, and a formula with no bracket gives OLS.

    Args:
        formula: "y ~ x + [d ~ z1 + z2]", where x is exogenous, d is endogenous, and z1 and z2
            are its instruments. Terms are formulaic's: `C(region)`, `log(x)`, `I(x**2)`, `a:b`.
            There is an intercept, named "Intercept", unless the formula has `0 +` or `- 1`.
        data: A pandas, polars or Arrow table, or a dict of arrays. A name that it lacks is looked
            up among the caller's variables.
        **options: Those of `GMM` and `GMM.fit`, with the same defaults: `method`, `covariance`,
            `vcov`, `small_sample`, `constraint`, `missing`, `weights` and the rest.

    Example:
        >>> import jaxgmm
        >>> frame = jaxgmm.datasets.us_consumption()
        >>> formula = "log(growth) ~ [log(tbill) ~ log(growth_lag) + log(tbill_lag)]"
        >>> fit = jaxgmm.iv(formula, frame, missing="drop")
        >>> print(fit.names, fit.n_obs, fit.j_test.df)
        ['Intercept', 'log(tbill)'] 201 1
    """
    parsed = parser.parse(formula)
    design = design_matrix.from_formulas([parsed], data, selection(options))
    outcomes = design.outcomes(parsed.outcomes)
    if len(outcomes) > 1:
        raise OptionError(
            f"iv takes one outcome, and the formula has {listed(outcomes)}. Use "
            "jaxgmm.models.system for several, or I(a + b) for their sum."
        )
    coded = design.code(parsed.regressors, required=parsed.regressors)
    regressors = tuple(name for names in coded.values() for name in names)
    model = LinearMoments.of(
        [Equation(None, outcomes[0], regressors, design.names(parsed.instruments))]
    )
    terms = {str(term): coded[term] for term in parsed.endogenous}
    spanned = design.with_implied_intercept(parsed.instruments)
    result = partial(LinearFit, terms=terms, spanned=spanned)
    return fit_linear(iv, model, design, options, result)


def iv_arrays(
    outcome: Any, exogenous: Any, endogenous: Any = None, instruments: Any = None, **options: Any
) -> LinearFit:
    """`iv` on arrays. No intercept is added: put a column of ones among the exogenous regressors.

    Args:
        outcome: Shape (n,).
        exogenous: The regressors that are their own instruments, or None. Like the next two, it
            is an array of shape (n,) or (n, columns), or a table or a dict, which names them.
        endogenous: The regressors that need instruments.
        instruments: The excluded instruments.
        **options: As for `iv`. Cluster labels, weights, dates and units are arrays, or the
            names of columns above or of levels of their index.

    Example:
        >>> import numpy as np, jaxgmm
        >>> x, y = np.array([0.0, 1, 2, 3]), np.array([1.0, 2, 6, 7])
        >>> fit = jaxgmm.models.iv_arrays(y, {"one": np.ones(4), "x": x})
        >>> print(round(fit.params["x"], 6))
        2.2
    """
    given = {
        "outcome": outcome,
        "exogenous": exogenous,
        "endogenous": endogenous,
        "instruments": instruments,
    }
    parts = [part.values() if isinstance(part, Mapping) else [part] for part in given.values()]
    index = reader.first_index(list(chain(*parts)))
    variables = Variables(replace(_NO_COLUMNS, index=index), {})
    y, x, d, z = (design_matrix.add_arrays(variables, part, stem) for stem, part in given.items())
    if len(y) != 1 or not x + d:
        raise OptionError(
            f"iv_arrays needs one outcome and at least one regressor, and has {len(y)} and "
            f"{len(x + d)}. For several outcomes, use jaxgmm.models.system."
        )
    if twice := [name for name in y + d if (y + x + d + z).count(name) > 1]:
        raise OptionError(
            f"{listed(dict.fromkeys(twice))} is the outcome or is endogenous, and is in another "
            "argument too. Pass it once."
        )
    # Options such as time= may name these columns, or a level of their index.
    named = reader.read({name: variable.values for name, variable in variables.found.items()})
    variables.columns = rows.opened(replace(named, index=index), selection(options))
    design = Design(variables, design_matrix.complete_rows(variables, selection(options)))
    design.add_plain(variables.found)
    model = LinearMoments.of([Equation(None, y[0], x + d, tuple(dict.fromkeys(x + z)))])
    result = partial(LinearFit, terms={}, spanned=())
    return fit_linear(iv_arrays, model, design, options, result)


_NO_COLUMNS = Columns((), (), ().__getitem__, ())
