"""What a fit by empirical likelihood or exponential tilting has beside the estimate."""

import numpy as np

from jaxgmm.engine.config import Tilt
from jaxgmm.engine.execution import FromPython
from jaxgmm.errors import OptionError
from jaxgmm.inference import specification
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.tests import TestResult, chi2_test

_multiplier_cov = FromPython(specification.multiplier_cov)


class Tilting(Fitted):
    """With v = λ'g, a row's probability goes as 1/(1 - v) in EL and as exp(v) in ET."""

    @property
    def probabilities(self) -> np.ndarray:
        """After EL or ET: the probability of each row of `data[fit.rows_used]`, in that order.

        They sum to one, and under them the mean of g is zero. They include the sampling weights.
        """
        probabilities = np.array(self._tilt("probabilities").probabilities)
        if self._kept is not None and len(self._kept) == len(probabilities):
            return probabilities[np.argsort(self._kept)]
        return probabilities

    @property
    def moment_multipliers(self) -> Estimates:
        """After EL or ET: λ, with its covariance (W - WG(G'WG)⁻¹G'W)/n under the model.

        λ is near -Wḡ. Texts that write 1 + λ'g have the opposite sign.
        """
        multipliers = self._tilt("moment_multipliers").multipliers
        config, sample, estimate = self._arrays("moment_multipliers")
        cov = _multiplier_cov(config, sample, estimate.solution)
        return Estimates(self._problem.bound.layout, multipliers, cov)

    @property
    def j_tests(self) -> dict[str, TestResult]:
        """After EL or ET: the test of the moments as "LR", which is `j_test`, "LM" and "J".

        LM is n λ'Ωλ and J is n ḡ'Ω⁻¹ḡ, with the plain mean ḡ and Ω under the probabilities.
        """
        self._tilt("j_tests")
        names = {"LR": "Likelihood ratio test", "LM": "LM test", "J": "J test"}
        results, df = specification.tilted_statistics(self._estimate), int(self._estimate.j_df)
        return {key: chi2_test(name, results[key], df) for key, name in names.items()}

    def _tilt(self, what: str) -> Tilt:
        if (tilt := self._estimate.solution.tilt) is None:
            raise OptionError(f'Only a fit with method="el" or "et" has {what}. Use one of them.')
        self._require_convergence(what)
        return tilt
