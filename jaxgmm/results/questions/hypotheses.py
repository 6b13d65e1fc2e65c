"""The methods of a fit that test a hypothesis about the parameters."""

from typing import Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.diagnosis import cautions
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.constraints import Restriction
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.fixed_jacobian import with_full_jacobian
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import (
    IdentificationError,
    InferenceWarning,
    MomentError,
    OptionError,
    listed,
    warn,
)
from jaxgmm.inference import ceiling, hypotheses
from jaxgmm.problem import parameter_functions
from jaxgmm.problem.layout import Layout
from jaxgmm.results import power
from jaxgmm.results.estimates import Estimates, propagate, quadratic_form
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.tests import TestResult, from_capped, from_outcome

_restrict = FromPython(hypotheses.restrict)
_wald = FromPython(hypotheses.wald, static=(5,))
_lm = FromPython(hypotheses.lm, static=(5,))
_dm = FromPython(hypotheses.dm)
_multipliers = FromPython(hypotheses.multipliers)


class Hypotheses(Fitted):
    """Tests of h(b) = 0. b̂ is the estimate, and b̃ that under the null with the same weight W.

    Q = ½ḡ'Wḡ, A = ∂h/∂b', C = G'WG, V = n cov, s = ∇Q(b̃) and d = b̂ - b̃ (Newey and McFadden,
    1994).
    """

    @known_options
    def wald(self, h: Any, *, form: int = 1) -> TestResult:
        """The Wald test of `{"name": value}`, or of a function h with h(b) = 0 under the null.

        With A = ∂h/∂b', V = n cov, and d the estimate less the restricted one, the forms are
        1: n h'(AVA')⁻¹h; 2: n d'A'(AVA')⁻¹Ad; 3: n d'G'WGd, which needs an efficient weight
        (Newey and McFadden, 1994).

        Example:
            >>> import numpy as np, jaxgmm
            >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(np.arange(5.0), {"mean": 0.0})
            >>> fit.wald({"mean": 1})
            Wald test: chi2(1) = 2.5, p = 0.1138
        """
        if form == 1 and form is not True:
            return super().wald(h)
        outcome = _wald(*self._under_null(h, "Wald", form), form)
        return from_outcome(f"Wald test (form {form})", outcome, self._residual_df)

    @known_options
    def lm(self, h: Any = None, *, form: int = 2) -> TestResult:
        """The Lagrange multiplier test of a hypothesis, or without one of the fit's constraint.

        With s the gradient of ½ḡ'Wḡ, γ the multipliers, A = ∂h/∂b', C = G'WG and V = n cov, all at
        the restricted estimate, the forms are 1: n γ'AC⁻¹A'(AVA')⁻¹AC⁻¹A'γ;
        2: n s'C⁻¹A'(AVA')⁻¹AC⁻¹s; 3: n s'C⁻¹s, which needs an efficient weight
        (Newey and McFadden, 1994).
        """
        outcome = _lm(*self._under_null(h, "LM", form), form)
        name = "LM test" if form == 2 else f"LM test (form {form})"
        most = self._ceiling(ceiling.of_dm if form == 3 else ceiling.of_lm)
        return from_capped(name, outcome, most, self._residual_df)

    @known_options
    def dm(self, h: Any) -> TestResult:
        """The distance metric test: the rise in n ḡ'Wḡ under the null (Newey and West, 1987b).

        It needs an efficient weight. Unlike Wald's, it does not depend on how h is written. After
        EL and ET it is the likelihood ratio test, which is infinite if no probabilities make the
        moments hold under the null.
        """
        config, sample, estimate, traced, under_null = self._under_null(h, "DM")
        result = _dm(config, sample, estimate, traced, under_null)
        test = from_capped("DM test", result, self._ceiling(ceiling.of_dm), self._residual_df)
        if config.tilts and np.isfinite(test.statistic):
            return self._located(test, under_null.solution.params, traced)
        return test

    @property
    def multipliers(self) -> Estimates:
        """The multipliers γ of a constrained fit, with their covariance under the constraint.

        They solve ∇Q + A'γ = 0, where Q = ½ḡ'Wḡ and A = ∂h/∂b'.
        """
        config, sample, estimate = self._arrays("The multipliers")
        hypotheses.split_constraint(config)
        sample, estimate = self._with_full_jacobian("The multipliers")
        if config.vcov == "misspecified" and sample.n_moments > len(self._values):
            warn(
                "The covariance of the multipliers holds only if the model is true, which "
                'vcov="misspecified" does not assume. Test the constraint by wald on the free fit.',
                InferenceWarning,
            )
        layout = Layout.named(self._constraint()[1])
        values, cov = _multipliers(config, sample, estimate.solution)
        return Estimates(layout, values, cov, self._residual_df)

    @known_options
    def local_power(
        self, h: Any, departure: Any, *, size: float = 0.05, n_obs: int | None = None
    ) -> power.LocalPower:
        """The power of the Wald, LM and DM tests of h(b) = 0 when in truth h(b) = `departure`.

        Each is then noncentral χ² with noncentrality c'(A cov A')⁻¹c, where c is the departure.

        Args:
            h: The null. For `{"name": value}`, the departure is the true value less that value.
            departure: One number for each row of h, or a list of such alternatives.
            size: The chance of rejecting a true null.
            n_obs: The size of the sample to plan for. By default this fit's.
        """
        traced, names = self._hypothesis(h, "Local power")
        value, jacobian = parameter_functions.evaluate(traced, self._values)
        from_outcome("local power", quadratic_form(value, jacobian, self._cov))
        if n_obs is not None and self.n_obs is None:
            raise OptionError(
                "A minimum-distance fit has no sample size to scale. Leave out n_obs."
            )
        cov = propagate(jacobian, self._cov)
        return power.against(names, cov, departure, size, self.n_obs, n_obs, self._residual_df)

    def _with_full_jacobian(self, what: str) -> tuple[Sample, Estimate]:
        """The sample and the estimate, now with slopes in the fixed parameters too."""
        with eager():
            sample, estimate = with_full_jacobian(*self._arrays(what))
        if (lacking := ~np.isfinite(estimate.solution.jacobian).all(0)).any():
            raise MomentError(
                f"{what} cannot be had: the derivative of g in "
                f"{listed(np.array(self.names)[lacking])} is not finite at the fixed value. Test "
                "the constraint together with the moments, by j_test."
            )
        return sample, estimate

    def _under_null(
        self, h: Any, test: str, form: int | None = None
    ) -> tuple[Config, Sample, Estimate, Restriction, Estimate]:
        """What a test that needs the restricted estimate takes."""
        config, sample, estimate = self._arrays(f"The {test} test")
        if test == "DM" or form == 3:
            self._require_inverse(f"The {test} test" + (" in form 3" if form else ""))
        hypotheses.check_form(config, sample, test, form)
        if h is None and test == "LM":
            config, traced = hypotheses.split_constraint(config)
            if sample.n_moments < len(self._values):
                raise IdentificationError(
                    "The LM test compares the constraint with the free model, which has fewer "
                    "moments than parameters. j_test tests the constraint and the moments together."
                )
            sample, estimate = self._with_full_jacobian("The LM test")
            under_null = estimate
        else:
            traced, _ = self._hypothesis(h, f"The {test} test")
            under_null = _restrict(config, sample, estimate, traced)
        names = cautions.active_bounds(self._problem, np.asarray(under_null.solution.params))
        if names and under_null.status == Status.CONVERGED:
            warn(
                f"Under the null {listed(names)} is at a bound, so the {test} test need not have "
                "its usual distribution. Widen the bound if the model allows it.",
                InferenceWarning,
            )
        return config, sample, estimate, traced, under_null
