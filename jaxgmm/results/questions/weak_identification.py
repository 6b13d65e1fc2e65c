"""The methods of a fit that stay valid when the parameters are weakly identified."""

from collections.abc import Mapping
from math import inf, prod
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import CovarianceError, InferenceWarning, OptionError, listed, warn
from jaxgmm.inference import ceiling
from jaxgmm.inference.weak import classical, rank, statistics
from jaxgmm.results.confidence_set import ConfidenceSet
from jaxgmm.results.questions.inversion import Inversion
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.tests import TestResult, from_capped, from_outcome, under_ceiling

MAX_GRID_POINTS = 1_000_000
_LABELS = {"s": "S", "k": "K", "clr": "CLR", "reduced s": "Anderson-Rubin", "reduced k": "K"}
_by_cue, _rank_test = FromPython(statistics.by_cue, static=(0,)), FromPython(rank.rank_test)


class WeakIdentification(Fitted):
    """The strength of identification, tests that need none, and the sets that invert them."""

    def rank_test(self) -> TestResult:
        """Kleibergen and Paap's (2006) LM test that G has rank k - 1, which leaves b unidentified.

        It has l - k + 1 degrees of freedom, and is Anderson's test under `Homoskedastic()`. A small
        p-value shows that the model is identified, and not that it is strongly so. In a nonlinear
        model G is taken at the estimate, as if that were known.
        """
        test = from_outcome("Rank test", _rank_test(*self._weak_arrays("The rank test", False)))
        return under_ceiling(test, self._ceiling(ceiling.of_rank_test), ceiling.FEWER_ONLY)

    @checks.known_options
    def s_test(self, h: Any, *, reduced_form: bool = False) -> TestResult:
        """The S test of `{"name": value}` or h(b) = 0: the least n ḡ'Ω(b)⁻¹ḡ under the null.

        It tests the null and the moments together, with as many degrees of freedom as there are
        moments less the parameters left free (Stock and Wright, 2000). Those are concentrated out
        by the CUE, and must be well identified. The parameters in the null need not be.
        The result's `params` say where the search for the lowest minimum ended.

        For a linear equation under `Homoskedastic()`, `reduced_form=True` takes the variance from
        the reduced form, over n - l. That is Anderson and Rubin's test, and with
        `small_sample=True` their F.
        """
        return self._weak_test("s", h, reduced_form)

    @checks.known_options
    def k_test(self, h: Any, *, reduced_form: bool = False) -> TestResult:
        """The K test of `{"name": value}` or h(b) = 0: n ḡ'Ω⁻¹D(D'Ω⁻¹D)⁻¹D'Ω⁻¹ḡ under the null.

        D is the Jacobian less its regression on ḡ (Kleibergen, 2005). K has one degree of freedom
        for each restriction, and is zero wherever S is flat, at its maximum too. The parameters
        left free are concentrated out by the CUE, and must be well identified.

        `reduced_form=True` is as for `s_test`, and gives Kleibergen's (2002) K. The parameters left
        free are then those that make K least, and need not be well identified.
        """
        return self._weak_test("k", h, reduced_form)

    @checks.known_options
    def clr_test(self, h: Any) -> TestResult:
        """The conditional likelihood ratio test of `{"name": value}` or h(b) = 0.

        It is near S when identification is weak and near K when it is strong, and its p-value is
        conditional on that strength. It is Moreira's (2003) for a linear equation under
        `Homoskedastic()`, and otherwise Kleibergen's (2005), which treats the parameters left free
        as `k_test` does.
        """
        return self._weak_test("clr", h, False)

    @checks.known_options
    def confidence_set(
        self,
        grid: Mapping[Any, Any] | str,
        *,
        test: str = "s",
        level: float = 0.95,
        reduced_form: bool = False,
    ) -> ConfidenceSet:
        """The values of one or two parameters that the S, K or CLR test does not reject.

        Args:
            grid: `{"name": values}` for one or two parameters, or the name of one, whose pieces
                and their ends are then found. The rest are concentrated out.
            test: "s", "k" or "clr".
            level: The chance that the set holds the truth.
            reduced_form: As for `s_test` and `k_test`.

        Example:
            >>> import numpy as np, jaxgmm
            >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(np.arange(21.0), {"mean": 0.0})
            >>> fit.confidence_set({"mean": np.arange(21)}).pieces
            [(8.0, 12.0)]
            >>> print(np.round(fit.confidence_set("mean").pieces, 3))
            [[ 7.135 12.865]]
        """
        arrays = self._weak_arrays("A confidence set")
        test = checks.one_of("test", test, ("s", "k", "clr"))
        name = classical.name_of(test, reduced_form, self._problem.config, self._problem.sample)
        level, grids = checks.probability("level", level), None
        if isinstance(grid, str):
            positions: tuple[int, ...] = (self._position(grid),)
        else:
            positions, grids = self._read_grid(grid)
        names = tuple(self.names[j] for j in positions)
        self._hypothesis(dict(zip(names, self._values[list(positions)], strict=True)), "The set")
        if capped := classical.has_ceiling(name, *arrays[:2]):
            self._check_can_exclude(test, len(positions), level)
        inversion = Inversion(name, arrays, positions, level, self.names)
        if grids is None:
            result: ConfidenceSet = inversion.searched(
                names, self._limits()[:, positions[0]], _LABELS[name]
            )
            if capped and result.reaches_edge:  # where S saturates, K and CLR do with it
                self._check_can_exclude("s", 1, level, "has no end, and the data need not be why")
        else:
            result = inversion.on_grid(names, grids, _LABELS[name])
        if doubt := result._failures():
            warn(doubt, InferenceWarning)
        return result

    def _weak_test(self, test: str, h: Any, reduced_form: Any) -> TestResult:
        what = f"The {_LABELS[test]} test"
        arrays, traced = self._weak_arrays(what), self._hypothesis(h, what)[0]
        name, residual_df = classical.name_of(test, reduced_form, *arrays[:2], traced), inf
        label, most = f"{_LABELS[name]} test", self._ceiling(ceiling.of_s)
        if not classical.applies(*arrays[:2], traced):
            result, params = _by_cue(name, *arrays, traced)
            return self._located(from_capped(label, result, most), params, traced)
        with eager():
            result = statistics.test(name, *arrays, traced)
            if name == "reduced s" and arrays[0].small_sample:
                residual_df = float(classical.roots(*arrays).residual_df)
        capped = classical.has_ceiling(name, *arrays[:2], traced)
        return from_capped(label, result, most if capped else inf, residual_df)

    def _check_can_exclude(
        self, test: str, n_tested: int, level: float, finding: str = "can exclude nothing"
    ) -> None:
        """Refuse a set that would hold every value whatever the data."""
        df = n_tested + int(self._estimate.j_df) * (test == "s")
        if cause := ceiling.out_of_reach(self._ceiling(ceiling.of_s), df, 1 - level):
            raise CovarianceError(
                f"The set {finding}, as {_LABELS[test]} {cause}. {ceiling.WAY_OUT}."
            )

    def _weak_arrays(self, what: str, inverts: bool = True) -> tuple[Config, Sample, Estimate]:
        arrays = self._arrays(what)
        if inverts:
            self._require_inverse(what, at_any_point=True)
        return arrays

    def _position(self, name: Any) -> int:
        position, *more = self._layout.positions(name)
        if more:
            entries = listed(self.names[j] for j in (position, *more))
            raise OptionError(f'"{name}" is an array. Give one of {entries}.')
        return position

    def _limits(self) -> np.ndarray:
        """The lower and the upper bounds, shape (2, k)."""
        none = np.outer([-inf, inf], np.ones(len(self._values)))
        return np.array(self._problem.config.constraints.bounds or none)

    def _read_grid(self, grid: Any) -> tuple[tuple[int, ...], tuple[np.ndarray, ...]]:
        advice = 'grid must give values for one or two parameters, as {"gamma": np.linspace(0, 9)}'
        if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
            raise OptionError(f"{advice} does.")
        lower, upper = self._limits()
        positions, grids = [], []
        for name, given in grid.items():
            position = self._position(name)
            try:
                values = np.unique(np.asarray(given, float))
            except (TypeError, ValueError) as error:
                raise OptionError(
                    f'{advice} does, and those of "{name}" are not numbers.'
                ) from error
            if len(values) < 3 or not np.isfinite(values).all():
                raise OptionError(f'{advice} does. "{name}" needs three or more, all finite.')
            if values[0] < lower[position] or values[-1] > upper[position]:
                raise OptionError(f'The grid of "{name}" goes outside its bounds. Narrow the grid.')
            positions.append(position)
            grids.append(values)
        checks.within_limit("grid points", prod(map(len, grids)), MAX_GRID_POINTS)
        return tuple(positions), tuple(grids)
