"""The eager and the compiled mode give the same answers, and a count decides between them."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.engine import execution
from tests.marks import swept
from tests.modes import assert_modes_agree, compiled, in_blocks
from tests.samples import EULER_START, METHODS, consumption, euler, figures, iv_data

COVARIANCES = [
    Robust(),
    Robust(center=True),
    Homoskedastic(),
    Cluster("firm"),
    Cluster(["firm", "cohort"], center=True),
    HAC(3),
    HAC(center=True),
    HAC(2, prewhiten=True),
    HAC(kernel="quadratic-spectral", bandwidth="andrews"),
]
QUESTIONS = [
    lambda fit: fit.wald({"slope": 0.4}, form=2),
    lambda fit: fit.lm({"slope": 0.4}),
    lambda fit: fit.dm(lambda b: b["slope"] * b["level"] - 0.2),
    lambda fit: fit.c_test([4]),
    # With "other" free, the lowest minimum is in a far valley that is flat to rounding.
    lambda fit: fit.s_test({"slope": 0.4, "other": 0.14}),
    lambda fit: fit.k_test({"slope": 0.4, "other": 0.14}),
    lambda fit: fit.moment_test(lambda w, b: count_error(w, b) * w["z"][0] ** 2),
]


def count_error(w, b):
    return w["y"] - jnp.exp(b["level"] + b["slope"] * w["x"] + b["other"] * w["z"][0])


def random_fit(seed):
    """Every pair of method and Ω comes up in 36 seeds. The rest is drawn."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(300, 500))
    z = rng.normal(size=(n, 4))
    x = z[:, 1:].sum(1) / 2 + rng.normal(size=n) / 2
    y = rng.poisson(np.exp(0.5 + 0.4 * x + 0.2 * z[:, 0])).astype(float)
    y[rng.integers(n, size=3 * rng.integers(2))] = np.nan
    data = {"y": y, "x": x, "z": z, "firm": np.arange(n) % 60, "cohort": np.arange(n) // 7}
    method, covariance = METHODS[seed % 4], COVARIANCES[seed % 9]
    vcovs = ["sandwich", "efficient"] + ["windmeijer"] * 2 * (method in ("two-step", "iterated"))
    model = GMM(
        jaxgmm.instrumented(count_error, lambda w: jnp.append(1, w["z"])),
        method=method,
        covariance=covariance,
        vcov=str(rng.choice(vcovs)),
        weight=[None, np.eye(5) + 0.2][rng.integers(2)],
        bounds=[None, {"slope": (0, 2)}, {"other": (None, 0.15)}][rng.integers(3)],
        constraint=[None, {"level": 0.52}, lambda b: b["level"] ** 2 + b["other"] - 0.45][
            rng.integers(3)
        ],
        small_sample=bool(rng.integers(2)),
    )
    weights = [None, rng.uniform(0.5, 2, n)][rng.integers(2)]
    start = {"level": 0.3, "slope": 0.1, "other": 0.0}
    return lambda: model.fit(data, start, missing="drop", weights=weights)


def seeds(quick, in_ci=36):
    cases = [pytest.param(s, marks=[pytest.mark.slow] * (s not in quick)) for s in range(in_ci)]
    return cases + [swept(s) for s in range(in_ci, 36)]


# Each seed compiles. The first nine have every method, every Ω and every question.
@pytest.mark.parametrize("seed", seeds(quick=[1], in_ci=9))
def test_the_compiled_form_gives_the_eager_answers(seed):
    assert_modes_agree(random_fit(seed), [QUESTIONS[seed % 7], QUESTIONS[(seed + 2) % 7]])


@pytest.mark.parametrize("seed", seeds(quick=[3, 5, 13, 15]))
def test_a_sample_in_blocks_gives_the_answers_of_one_held_whole(seed):
    assert_modes_agree(random_fit(seed), QUESTIONS, other=in_blocks)


LINEAR = {
    "iv": lambda **options: jaxgmm.iv("y ~ [x ~ z1 + z2]", **options),
    "shared": lambda **options: jaxgmm.models.system(
        ["y ~ [x ~ z1 + z2]", "x ~ z1 + z2"], **options
    ),
    "own": lambda **options: jaxgmm.models.system(
        ["y ~ [x ~ z1 + z2]", "x ~ z2"], instruments="own", **options
    ),
}


@pytest.mark.parametrize("family", LINEAR)
@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "windmeijer", "covariance": Cluster(np.arange(120) % 30)},
        pytest.param({"method": "cue", "covariance": HAC(2)}, marks=pytest.mark.slow),
    ],
)
def test_linear_models_in_numpy_give_the_answers_of_their_traced_moments(
    family, options, monkeypatch
):
    def fit_it():
        return LINEAR[family](data=iv_data(), weights=1 + np.arange(120) % 3, **options)

    assert_modes_agree(fit_it)
    whole = figures(fit_it())
    monkeypatch.setattr("jaxgmm.engine.moments.linear._block_rows", lambda width: 17)
    with in_blocks(500):
        np.testing.assert_allclose(figures(fit_it()), whole, rtol=1e-6)


@pytest.mark.parametrize("g", [lambda w, b: w + jnp.exp(b), lambda w, b: w + jnp.abs(b)])
def test_both_forms_fail_alike(g):
    with pytest.warns(jaxgmm.ConvergenceWarning):
        status = GMM(g).fit(np.arange(1.0, 9), 1.0).status
    with compiled(), pytest.warns(jaxgmm.ConvergenceWarning):
        assert GMM(g).fit(np.arange(1.0, 9), 1.0).status == status


def test_a_long_loop_of_like_fits_is_compiled_once_and_other_fits_are_not(compilations):
    model, frame = GMM(euler), consumption()[:173]
    first = figures(model.fit(frame, EULER_START))
    (each,) = execution._passes.values()
    compilations.clear()
    for _ in range(1, -(-execution.PASSES_TO_COMPILE // each)):
        assert (figures(model.fit(frame, EULER_START)) == first).all()
    assert compilations == []
    for _ in range(3):
        np.testing.assert_allclose(figures(model.fit(frame, EULER_START)), first, rtol=1e-6)
    model.fit(frame[1:], EULER_START)
    assert compilations == ["jit(estimate)"]


def test_many_starts_are_compiled_at_once(compilations):
    GMM(euler).fit(consumption()[:172], EULER_START, starts=200)
    assert "jit(estimate)" in compilations


def test_fits_in_threads_give_the_digits_of_fits_in_turn():
    def fit(n):
        return figures(GMM(euler, covariance=HAC()).fit(consumption()[:n], EULER_START)).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, range(150, 174))) == list(map(fit, range(150, 174)))


@pytest.mark.slow
def test_a_script_gives_the_same_digits_on_every_run():
    script = """
import jax.numpy as jnp, numpy as np, jaxgmm
x = np.random.default_rng(0).gamma(3.0, size=(2_000_000))
model = jaxgmm.GMM(lambda w, b: jnp.array([w - b[0], w**2 - b[0] * (b[0] + 1)]))
print([model.fit(part, [1.0]).params[0].hex() for part in (x, *x.reshape(-1, 100)[:400])])
"""
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True) for _ in range(2)]
    assert runs[0].stdout.count(b"0x") == 401
    assert runs[0].stdout == runs[1].stdout
