"""Facts of GMM theory."""

import jax.numpy as jnp
import numpy as np
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgmm
from jaxgmm import GMM, Robust
from tests import samples
from tests.samples import EULER_START, ZEROS, assert_same, consumption, euler, iv_data, linear


def random_weight(size, seed):
    root = np.random.default_rng(seed).normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


def test_with_as_many_moments_as_parameters_the_weight_does_not_matter():
    x = np.random.default_rng(0).gamma(3, 2, 200)

    def g(w, b):
        return jnp.array([w - b[0] * b[1], w**2 - b[0] * (b[0] + 1) * b[1] ** 2])

    fits = [GMM(g, method="one-step", weight=random_weight(2, s)).fit(x, [1, 1]) for s in range(4)]
    for fit in fits:
        assert_allclose(fit.params, [x.mean() ** 2 / x.var(), x.var() / x.mean()], rtol=1e-10)
        assert_same(fit, fits[0], rtol=1e-9)
        assert (fit.j_test.statistic, fit.j_test.df) == (0, 0)


def test_scaling_the_weight_changes_nothing():
    fits = [
        GMM(euler, method="one-step", weight=c * random_weight(3, 0)).fit(
            consumption(), EULER_START
        )
        for c in (1, 1e-12, 1e12)
    ]
    for fit in fits[1:]:
        assert_same(fit, fits[0], rtol=1e-6)


def test_linear_moments_give_the_closed_form():
    weight = random_weight(3, 1)
    fit = GMM(linear, method="one-step", weight=weight).fit(iv_data(), ZEROS)
    assert_allclose(fit.params, samples.linear_gmm(iv_data(), weight)[0], rtol=1e-12)
    assert_allclose(fit.weight, weight)
    assert_allclose(GMM(linear).fit(iv_data(), ZEROS).params, samples.two_step(iv_data()), 1e-12)


def test_the_first_weight_is_2sls_for_instrumented_moments_and_else_the_identity():
    z = samples.iv_matrices(iv_data())[2]
    assert_allclose(GMM(linear, method="one-step").fit(iv_data(), ZEROS).weight, inv(z.T @ z / 120))
    plain = GMM(linear.__call__, method="one-step").fit(iv_data(), ZEROS)
    assert_allclose(plain.params, samples.linear_gmm(iv_data(), np.eye(3))[0])


def test_iterated_estimates_depend_neither_on_the_first_weight_nor_on_centering():
    expected = GMM(euler, method="iterated").fit(consumption(), EULER_START)
    for seed in range(3):
        model = GMM(
            euler, method="iterated", weight=random_weight(3, seed), covariance=Robust(True)
        )
        fit = model.fit(consumption(), EULER_START)
        assert_allclose(list(fit.params.values()), list(expected.params.values()), rtol=1e-7)
    j_stat = expected.j_test.statistic
    assert_allclose(fit.j_test.statistic, j_stat / (1 - j_stat / 201), rtol=1e-6)


def test_no_weight_gives_a_smaller_covariance_than_the_inverse_of_omega():
    """Centred, the moments of a common mean have the same G and Ω at every estimate."""
    data = np.random.default_rng(0).normal(size=(100, 4)) @ random_weight(4, 0)

    def cov(weight):
        model = GMM(
            lambda w, b: w - jnp.repeat(b, 2),
            method="one-step",
            weight=weight,
            covariance=Robust(center=True),
        )
        return model.fit(data, ZEROS).cov

    best = cov(inv(np.cov(data.T)))
    for seed in range(20):
        assert np.linalg.eigvalsh(cov(random_weight(4, seed)) - best).min() > 0


def test_the_second_and_fourth_moments_of_a_t_distribution_recover_its_degrees_of_freedom():
    def g(y, nu):
        return jnp.array([y**2 - nu / (nu - 2), y**4 - 3 * nu**2 / ((nu - 2) * (nu - 4))])

    y = np.random.default_rng(0).standard_t(12, 200_000)
    fit = GMM(g, method="one-step").fit(y, 6.0)
    assert abs(fit.params - 12) < 3 * fit.std_errors < 1.5


def test_the_cue_minimises_the_continuously_updated_criterion():
    y, x, z = samples.iv_matrices(iv_data())

    def criterion(b):
        rows = z * (y - x @ b)[:, None]
        return rows.sum(0) @ np.linalg.solve(rows.T @ rows, rows.sum(0))

    best = optimize.minimize(criterion, [1, 2], method="Nelder-Mead", tol=1e-12)
    fit = GMM(linear, method="cue").fit(iv_data(), ZEROS)
    assert_allclose([*fit.params, fit.j_test.statistic], [*best.x, best.fun], rtol=1e-6)


def test_the_homoskedastic_cue_is_liml():
    y, x, z = samples.iv_matrices(iv_data())
    both = np.c_[y, x]
    explained = both.T @ z @ np.linalg.lstsq(z, both)[0]
    values, vectors = np.linalg.eig(inv(both.T @ both) @ explained)
    least = vectors[:, values.argmin()]
    fit = GMM(linear, method="cue", covariance=jaxgmm.Homoskedastic()).fit(iv_data(), ZEROS)
    assert_allclose(fit.params, -least[1:] / least[0], rtol=1e-8)
