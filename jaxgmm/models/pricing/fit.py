"""A fit of Euler equations, with its pricing errors and the Hansen-Jagannathan diagnostics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.recipe import Estimate
from jaxgmm.engine.status import Status
from jaxgmm.engine.variance import whitened_inverse
from jaxgmm.errors import GMMError, OptionError
from jaxgmm.inference.distributions import two_sided_pvalues
from jaxgmm.models import row_values
from jaxgmm.models.pricing.weighted_chi2 import weighted_chi2_tail
from jaxgmm.problem import options
from jaxgmm.problem.assembly import Problem
from jaxgmm.report.table import Figures, Table
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.test_result import TestResult

_whitened_inverse = FromPython(whitened_inverse)


@dataclass(frozen=True, repr=False, kw_only=True)
class HJDistance(TestResult):
    """The test that the `distance` is zero. `params` attain it, and `weights` scale the χ²(1)."""

    distance: float
    params: Any
    weights: np.ndarray

    def _table(self) -> Table:
        table = super()._table()
        return replace(table, columns={"distance": [self.distance], **table.columns})

    def __repr__(self) -> str:
        return f"{super().__repr__()}, distance = {self.distance:.6g}"


class PricingFit(Fit):
    """The result of `asset_pricing`: a `Fit` that also says how well each asset is priced."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        super().__init__(problem, estimate)
        if not self.converged:
            return
        g, assets = problem.options.g, problem.bound.layouts[0]

        def parts(w: Any, b: Any) -> dict[str, Any]:
            returns = {name: w[name] for name, _ in g.prices}
            return {"m": g.factor(w, b), "returns": returns, "z": g.instruments(w)}

        rows, shares = (
            row_values.over_rows(problem, parts)(self._values),
            row_values.row_shares(problem),
        )
        (m,), returns, instruments = np.split(rows, [1, 1 + assets.size])
        self._assets = assets.names
        sizes = [int(np.prod(shape)) for _, shape in assets.parts]
        self._prices = np.repeat([price for _, price in g.prices], sizes)
        self._mean_m = float(m @ shares)
        self._std_m = float(np.sqrt((m - self._mean_m) ** 2 @ shares))
        self._mean_returns = returns @ shares
        spread = returns - self._mean_returns[:, None]
        riskless = np.ptp(returns, axis=1) == 0
        self._return_cov = (spread * shares) @ spread.T * np.outer(~riskless, ~riskless)
        payoffs = (returns[:, None] * instruments).reshape(-1, len(m))
        self._payoff_moments = (payoffs * shares) @ payoffs.T
        self._mean_cov = _cov_of_mean_moments(problem, estimate)

    def pricing_errors(self) -> Figures:
        """The mean of m R - price for each asset, with a standard error that allows for b̂.

        The covariance is (I - GB) Ω (I - GB)' / n with B = (G'WG)⁻¹G'W (Hansen, 1982). The table
        has the columns `mean_return`, `predicted_return`, `error`, `std_error`, `z` and `pvalue`.
        The predicted return is (price - cov(m, R)) / E[m].
        """
        self._require_convergence("The table of pricing errors")
        constant = slice(None, None, len(self._moment_names) // len(self._assets))
        errors = self._estimate.solution.mean[constant]
        variances = np.diag(self._mean_cov)[constant]
        # An asset that the estimate prices exactly has no variance left but rounding.
        exact = variances * self._total_rows <= 1e-14 * np.diag(self.moment_cov)[constant]
        std_errors = np.sqrt(np.where(exact, 0.0, variances))
        ratios = errors / np.where(exact, np.nan, std_errors)
        columns = {
            "mean_return": self._mean_returns,
            "predicted_return": self._mean_returns - errors / self._mean_m,
            "error": errors,
            "std_error": std_errors,
            "z": ratios,
            "pvalue": two_sided_pvalues(ratios),
        }
        return Figures(Table(self._assets, columns, ["Pricing errors"], [self._describe_m()]))

    def hj_distance(self) -> HJDistance:
        """The distance of Hansen and Jagannathan (1997), and the test that it is zero.

        δ² is the least ḡ'E[xx']⁻¹ḡ over the parameters, where x holds each return times each
        instrument, so this estimates b again. Under the null nδ² is a weighted sum of l - k
        χ²(1) variables (Jagannathan and Wang, 1996).
        """
        self._require_convergence("The Hansen-Jagannathan distance")
        what = "The second moment of the payoffs"
        upper = options.matrix_root(self._payoff_moments, self._moment_names, what)
        root: Any = np.linalg.inv(upper).T
        recipe = replace(self._problem.recipe, method="one-step", vcov="sandwich", first_root=root)
        problem = replace(self._problem, recipe=recipe, start=self._values)
        estimate = solve(problem)
        found, df = estimate.solution, int(estimate.j_df)
        if estimate.status != Status.CONVERGED:
            raise GMMError(
                "The fit that minimises the Hansen-Jagannathan distance did not converge "
                f"({Status(int(estimate.status))}), so the distance is not known. Try more assets."
            )
        n = problem.sample.n_rows
        square = float(np.sum((root @ found.mean) ** 2)) if df else 0.0
        spread = n * root @ _cov_of_mean_moments(problem, estimate) @ root.T
        weights = np.maximum(np.linalg.eigvalsh(spread)[::-1][:df], 0)
        return HJDistance(
            "Hansen-Jagannathan distance",
            n * square,
            df,
            weighted_chi2_tail(n * square, weights) if df else np.nan,
            f"weighted chi2({df})",
            distance=square**0.5,
            params=self._layout.unflatten(found.params),
            weights=weights,
        )

    @known_options
    def hj_bound(self, means: Any = None) -> Figures:
        """The least standard deviation of any m that prices the assets, at each of its `means`.

        The bound is the square root of (p - vμ)'Σ⁻¹(p - vμ), where v = E[m], p holds the prices,
        and μ and Σ are the mean and covariance of the returns (Hansen and Jagannathan, 1991). The
        columns are `mean` and `bound`. By default v is the mean of the fitted m, whose standard
        deviation is then in the column `model`.
        """
        self._require_convergence("The Hansen-Jagannathan bound")
        try:
            points = np.ravel(np.asarray(self._mean_m if means is None else means, float))
        except (TypeError, ValueError) as error:
            raise OptionError(f"means must be numbers near 1, not {means!r}.") from error
        root = options.matrix_root(self._return_cov, self._assets, "The covariance of the returns")
        gaps = self._prices[:, None] - np.outer(self._mean_returns, points)
        columns = {"mean": points, "bound": np.linalg.norm(np.linalg.solve(root.T, gaps), axis=0)}
        if means is None:
            columns["model"] = np.array([self._std_m])
        index = [str(i) for i in range(len(points))]
        return Figures(Table(index, columns, ["Hansen-Jagannathan bound"], [self._describe_m()]))

    def _describe_m(self) -> str:
        return f"Discount factor: mean {self._mean_m:.6g}, standard deviation {self._std_m:.6g}"


def _cov_of_mean_moments(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The covariance of ḡ at the estimate, shape (l, l)."""
    found = estimate.solution
    inverse, _ = _whitened_inverse(problem.recipe.region, found, found.root)
    left = np.eye(len(found.mean)) - found.jacobian @ np.asarray(inverse) @ found.root
    return np.asarray(left @ found.moment_cov @ left.T / problem.sample.n_rows)
