"""The same work by other programs, written as their users would write it.

Each workload prepares its data and returns `(work, fits)`: a function that returns estimates, one
row for each fit, and the number of fits that it stands for. A slow peer runs a part of a batch.
"""

import subprocess
import tempfile
from pathlib import Path

import designs
import numpy as np

US_LAGS = 8


def statsmodels_fit(rows, data, start, lags=None, **optimiser):
    from statsmodels.sandbox.regression.gmm import GMM

    class Model(GMM):
        def momcond(self, params):
            return rows(data, params)

    n, n_moments = rows(data, start).shape
    model = Model(np.zeros(n), np.zeros((n, len(start))), None, k_moms=n_moments)
    omega = {"weights_method": "cov", "wargs": {"centered": False}}
    if lags is not None:
        omega = {"weights_method": "hac", "wargs": {"centered": False, "maxlag": lags}}
    fit = model.fit(start, maxiter=2, optim_args={"disp": False, **optimiser}, **omega)
    return fit.params if np.isfinite(fit.bse).all() else np.nan * start


def scipy_fit(data):
    """Two-step GMM for the Euler model alone, with its Jacobian derived by hand."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import least_squares

    log_growth = np.log(data[:, 0])
    instruments = np.column_stack([np.ones(len(data)), data[:, 3:]])
    payoffs = np.hstack([data[:, [1]] * instruments, data[:, [2]] * instruments]) / len(data)
    prices = np.tile(instruments.mean(0), 2)

    def residual(b, root):
        return root @ (b[0] * (np.exp(-b[1] * log_growth) @ payoffs) - prices)

    def jacobian(b, root):
        discount = np.exp(-b[1] * log_growth)
        return root @ (np.array([discount, -b[0] * log_growth * discount]) @ payoffs).T

    params, root = designs.EULER_START, np.eye(6)
    for _ in range(2):
        params = least_squares(residual, params, jacobian, method="lm", args=(root,), ftol=1e-12).x
        rows = designs.euler_rows(data, params)
        root = solve_triangular(cholesky(rows.T @ rows, lower=True), np.eye(6), lower=True)
    slope = jacobian(params, root)
    return params if np.isfinite(np.linalg.inv(slope.T @ slope)).all() else np.nan * params


def us_statsmodels(table):
    """The README's fit, on columns of growth, the return and their lags.

    At its default tolerance, statsmodels stops a standard error short of the estimate.
    """

    def rows(data, b):
        error = b[0] * data[:, [0]] ** -b[1] * data[:, [1]] - 1
        return error * np.column_stack([np.ones(len(data)), data[:, 2:]])

    return statsmodels_fit(rows, table, designs.EULER_START, US_LAGS, gtol=1e-12)


def us_bootstrap_statsmodels(table, draws, block=8):
    """Circular blocks of that table, not recentred."""
    starts = np.random.default_rng(0).integers(len(table), size=(draws, len(table) // block, 1))
    picked = (starts + np.arange(block)).reshape(draws, -1) % len(table)
    return [us_statsmodels(table[rows]) for rows in picked]


def count_numpy(data, params):
    """Two-step GMM on `count_data` by Gauss-Newton: the estimates and their sandwich errors."""
    y, x, z = data["y"], data["x"], data["z"]
    weight = np.eye(z.shape[1])
    for _ in range(2):
        move = np.inf
        while np.abs(move).max() > 1e-9:
            ratio = y * np.exp(-(x @ params))
            jacobian = -z.T @ (ratio[:, None] * x)
            influence = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
            move = influence @ ((ratio - 1) @ z)
            params = params - move
        rows = (ratio - 1)[:, None] * z
        weight = np.linalg.inv(omega := rows.T @ rows)
    return np.array([params, np.sqrt(np.diag(influence @ omega @ influence.T))])


def many_statsmodels():
    samples = designs.euler_samples(4096)[:100]
    return lambda: [
        statsmodels_fit(designs.euler_rows, s, designs.EULER_START) for s in samples
    ], 100


def many_scipy():
    samples = designs.euler_samples(4096)[:400]
    return lambda: [scipy_fit(sample) for sample in samples], 400


def many_r():
    """R's gmm package. Its time includes starting R, which is small beside 300 fits."""
    samples = designs.euler_samples(4096)[:300]

    def work():
        with tempfile.TemporaryDirectory() as folder:
            samples.tofile(Path(folder) / "samples")
            script = Path(__file__).with_name("euler.R").resolve()
            subprocess.run(["Rscript", script], cwd=folder, check=True, capture_output=True)
            return np.fromfile(Path(folder) / "estimates").reshape(-1, 2)

    return work, len(samples)


def bootstrap_statsmodels():
    """Its draws are not recentred and not ours, so it is their mean that is compared."""
    sample = designs.euler_samples(1)[0]
    start = statsmodels_fit(designs.euler_rows, sample, designs.EULER_START)
    resamples = sample[np.random.default_rng(0).integers(500, size=(200, 500))]
    return lambda: [
        np.mean([statsmodels_fit(designs.euler_rows, r, start) for r in resamples], 0)
    ], 200


def bootstrap_scipy():
    """As above, it is the mean of the draws that is compared."""
    rows = np.random.default_rng(0).integers(500, size=(999, 500))
    resamples = designs.euler_samples(1)[0][rows]
    return lambda: [np.mean([scipy_fit(resample) for resample in resamples], 0)], 999


def large_statsmodels():
    data = designs.count_data(10**6)
    return lambda: [statsmodels_fit(designs.count_rows, data, np.zeros(10))], 1


def linear_linearmodels(n=10**6):
    from linearmodels.iv import IVGMM

    frame, formula = designs.linear_frame(n)
    return lambda: [[IVGMM.from_formula(formula, frame).fit().params["d"]]], 1


def explore_statsmodels():
    sample, choices = designs.afternoon()

    def fit(instruments, n, lags):
        data = sample[:n, [0, 1, 2, *instruments]]
        return statsmodels_fit(designs.euler_rows, data, designs.EULER_START, lags)

    return lambda: [fit(*choice) for choice in choices], len(choices)


def one_compilation():
    """No other program asks all the questions. This is the least that JAX takes for a new one."""
    import jax
    from workloads import euler

    sample = designs.euler_samples(1)[0]

    def work():
        slopes = jax.jacfwd(lambda b, rows: jax.vmap(euler, (0, None))(rows, b).mean(0))
        jax.jit(slopes)(designs.EULER_START, sample).block_until_ready()
        return []

    return work, 1


def formulas_linearmodels():
    from linearmodels.iv import IVGMM

    frame, texts = designs.small_regressions()

    def slope(text):
        fit = IVGMM.from_formula(text, frame).fit()
        assert len(fit.first_stage.diagnostics) == 1
        return [fit.params["d"]]

    return lambda: list(map(slope, texts)), len(texts)
