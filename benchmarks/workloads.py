"""jaxgmm's side of each benchmark. Each returns `(work, fits)`, as those in `peers` do."""

import designs
import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm


def euler(w, b):
    return jnp.outer(b[0] * w[0] ** -b[1] * w[1:3] - 1, jnp.array([1, w[3], w[4]]))


def exponential(w, b):
    return (w["y"] * jnp.exp(-w["x"] @ b) - 1) * w["z"]


def simulate_euler(key, b):
    shocks = jax.random.normal(key, (502, 3))
    log_growth = 0.015 + 0.025 * (shocks[1:, :1] + 0.7 * shocks[:-1, :1])
    spread = jnp.array([0.03, 0.08])
    log_returns = b[1] * log_growth - jnp.log(b[0]) + spread * shocks[1:, 1:] - spread**2 / 2
    now = jnp.exp(jnp.hstack([log_growth, log_returns]))
    return jnp.hstack([now[1:], now[:-1, ::2]])


def choose(covariance="robust", n=500, method="two-step"):
    """Options of GMM from words that a command line can carry."""
    labels = np.arange(n)
    choices = {
        "robust": jaxgmm.Robust(),
        "homoskedastic": jaxgmm.Homoskedastic(),
        "cluster": jaxgmm.Cluster(labels // 10),
        "two-way": jaxgmm.Cluster([labels // 100, labels % 997]),
        "hac-6": jaxgmm.HAC(6),
        "hac-auto": jaxgmm.HAC(),
    }
    return {"covariance": choices[covariance], "method": method}


def many(covariance="robust", method="two-step"):
    samples = designs.euler_samples(4096)
    model = jaxgmm.GMM(euler, **choose(covariance, method=method))
    return lambda: model.fit_many(samples, designs.EULER_START).params, len(samples)


def wide(hard):
    """Iterated fits 512 abreast, as on a GPU."""
    samples, model = designs.euler_samples(2048, 100), jaxgmm.GMM(euler, method="iterated")
    samples = designs.with_hard(samples) if hard else samples
    return lambda: model.fit_many(samples, designs.EULER_START, batch_size=512).params, 2048


def single():
    samples, model = designs.euler_samples(4096)[:1000], jaxgmm.GMM(euler)
    return lambda: [model.fit(sample, designs.EULER_START).params for sample in samples], 1000


def explore():
    sample, choices = designs.afternoon()

    def fit(instruments, n, lags):
        def g(w, b):
            errors = b[0] * w[0] ** -b[1] * w[1:3] - 1
            return jnp.outer(errors, jnp.array([1, *(w[j] for j in instruments)]))

        covariance = jaxgmm.Robust() if lags is None else jaxgmm.HAC(lags)
        return jaxgmm.GMM(g, covariance=covariance).fit(sample[:n], designs.EULER_START).params

    return lambda: [fit(*choice) for choice in choices], len(choices)


def questions():
    fit, null = euler_fit("hac-auto"), {"b[1]": 3.0}

    def work():
        tests = [ask(null) for ask in (fit.wald, fit.lm, fit.s_test, fit.k_test)]
        tests += [fit.dm(lambda b: b[0] * b[1] - 3), fit.c_test([4])]
        for answer in (*tests, fit.delta(lambda b: 1 / b[1]), fit.mean_moments()):
            str(answer)
        return []

    return work, 8


def formulas():
    frame, texts = designs.small_regressions()
    jaxgmm.iv(texts[0].replace("z12", "z13"), frame)  # imports formulaic, as the peer has done

    def slope(text):
        fit = jaxgmm.iv(text, frame)
        fit.first_stage()
        return [fit.params["d"]]

    return lambda: list(map(slope, texts)), len(texts)


def euler_fit(covariance="robust"):
    model = jaxgmm.GMM(euler, **choose(covariance))
    return model.fit(designs.euler_samples(1)[0], designs.EULER_START)


def bootstrap(covariance="robust", draws=9999):
    fit = euler_fit(covariance)
    return lambda: [fit.bootstrap(draws, seed=0).params.mean(0)], draws


def monte_carlo(replications=10_000):
    model = jaxgmm.GMM(euler)

    def work():
        study = model.monte_carlo(simulate_euler, [0.98, 3], replications=replications, seed=0)
        return [study.params.mean(0)]

    return work, replications


def confidence_set():
    fit = euler_fit()
    grid = {"b[0]": np.linspace(0.95, 1.01, 100), "b[1]": np.linspace(1, 5, 100)}
    return lambda: [[len(fit.confidence_set(grid).to_frame())]], 10_000


def large(n=10**6, covariance="robust", method="two-step", k=10, moments=20):
    data = designs.count_data(n, k, moments)
    g = exponential
    if covariance == "homoskedastic":
        g = jaxgmm.instrumented(lambda w, b: w["y"] * jnp.exp(-w["x"] @ b) - 1, lambda w: w["z"])
    model = jaxgmm.GMM(
        g, **choose(covariance, n if covariance in ("cluster", "two-way") else 3, method)
    )
    return lambda: [model.fit(data, np.zeros(k)).params], 1


def linear(n=10**6):
    frame, formula = designs.linear_frame(n)
    return lambda: [[jaxgmm.iv(formula, frame).params["d"]]], 1
