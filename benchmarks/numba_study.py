"""The study of `workloads.simulate_euler` as an expert would write it in Numba, on every core."""

import numba
import numpy as np

N = 500


@numba.njit(fastmath=True)
def simulate(beta, gamma):
    """Log growth (N,), each return times each instrument (6, N), and the instruments (3, N)."""
    log_growth, returns = np.empty(N + 1), np.empty((2, N + 1))
    last = np.random.standard_normal()  # noqa: NPY002
    for t in range(N + 1):
        shock = np.random.standard_normal()  # noqa: NPY002
        log_growth[t], last = 0.015 + 0.025 * (shock + 0.7 * last), shock
        for asset, spread in enumerate((0.03, 0.08)):
            surprise = spread * np.random.standard_normal() - spread**2 / 2  # noqa: NPY002
            returns[asset, t] = np.exp(gamma * log_growth[t] + surprise) / beta
    instruments, payoffs = np.ones((3, N)), np.empty((6, N))
    for t in range(N):
        instruments[1, t], instruments[2, t] = np.exp(log_growth[t]), returns[1, t]
        for j in range(6):
            payoffs[j, t] = returns[j // 3, t + 1] * instruments[j % 3, t]
    return log_growth[1:], payoffs, instruments


@numba.njit(fastmath=True)
def evaluate(b, log_growth, payoffs, instruments, rows):
    """The mean moments (6,) and their Jacobian (6, 2). It fills in `rows` (6, N)."""
    discount, mean, jacobian = np.exp(-b[1] * log_growth), np.empty(6), np.empty((6, 2))
    for j in range(6):
        total, level, tilt = 0.0, 0.0, 0.0
        for t in range(N):
            value = discount[t] * payoffs[j, t]
            rows[j, t] = b[0] * value - instruments[j % 3, t]
            total, level, tilt = total + rows[j, t], level + value, tilt + value * log_growth[t]
        mean[j], jacobian[j, 0], jacobian[j, 1] = total / N, level / N, -b[0] * tilt / N
    return mean, jacobian


@numba.njit(fastmath=True)
def times(left, right):
    """A product too small to be worth a call of BLAS."""
    product = np.empty((len(left), right.shape[1]))
    for i in range(len(left)):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            product[i, j] = total
    return product


@numba.njit(fastmath=True)
def inverse(matrix):
    """Of a positive definite matrix, by Gauss-Jordan elimination in place."""
    for p in range(len(matrix)):
        pivot, matrix[p, p] = matrix[p, p], 1.0
        for j in range(len(matrix)):
            matrix[p, j] /= pivot
        for i in range(len(matrix)):
            if i != p:
                factor, matrix[i, p] = matrix[i, p], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[p, j]
    return matrix


@numba.njit(fastmath=True)
def replicate(beta, gamma):
    """Two-step GMM by Gauss-Newton: the estimates, their sandwich errors, and J."""
    log_growth, payoffs, instruments = simulate(beta, gamma)
    b, weight, rows = np.array([beta, gamma]), np.eye(6), np.empty((6, N))
    for step in range(2):
        for _ in range(100):
            mean, jacobian = evaluate(b, log_growth, payoffs, instruments, rows)
            weighted = times(jacobian.T, weight)
            influence = times(inverse(times(weighted, jacobian)), weighted)
            move = times(influence, mean.reshape(6, 1))
            if abs(move[0, 0]) + abs(move[1, 0]) < 1e-8:
                break
            b[0], b[1] = b[0] - move[0, 0], b[1] - move[1, 0]
        omega = times(rows, rows.T) / N
        if step == 0:
            weight = inverse(omega)
    cov = times(times(influence, omega), influence.T) / N
    j_stat = N * times(mean.reshape(1, 6), times(weight, mean.reshape(6, 1)))[0, 0]
    return b[0], b[1], np.sqrt(cov[0, 0]), np.sqrt(cov[1, 1]), j_stat


@numba.njit(parallel=True)
def run(count, beta, gamma):
    results = np.empty((count, 5))
    for i in numba.prange(count):
        np.random.seed(i)  # noqa: NPY002
        for j, value in enumerate(replicate(beta, gamma)):
            results[i, j] = value
    return results
