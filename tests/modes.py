"""Running one call in each execution mode of the estimator, which users cannot choose."""

import warnings
from unittest import mock

import numpy as np

import jaxgmm
from jaxgmm.engine import execution, sample


def compiled():
    return mock.patch.object(execution, "_needs_compiler", return_value=True)


def in_blocks(budget=2000):
    """Eager, as if the sample were large."""
    return mock.patch.object(sample, "BLOCK_BUDGET", budget)


def answers(fit_it, questions=()):
    """The status, the estimates and the errors, then each test's statistic or else its refusal."""
    with warnings.catch_warnings(action="ignore", category=jaxgmm.GMMWarning):
        fit = fit_it()
        tests = [fit.j_test.statistic]
        for question in questions:
            try:
                tests.append(question(fit).statistic)
            except jaxgmm.GMMError as error:
                tests.append(str(error))
    frame = fit.to_frame()
    return fit.status, frame["estimate"].to_numpy(), frame["std_error"].to_numpy(), tests


def assert_modes_agree(fit_it, questions=(), other=compiled):
    """The solvers stop within 1e-8 of the residual, which leaves about six digits to agree on."""
    status, params, errors, tests = answers(fit_it, questions)
    with other():
        other_status, other_params, other_errors, other_tests = answers(fit_it, questions)
    assert status == other_status == jaxgmm.Status.CONVERGED
    assert (np.abs(params - other_params) <= 1e-6 * (errors + np.abs(params))).all()
    np.testing.assert_allclose(errors, other_errors, rtol=1e-6, atol=1e-12)
    for ours, theirs in zip(tests, other_tests, strict=True):
        if isinstance(ours, str) or isinstance(theirs, str):
            assert ours == theirs
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)
