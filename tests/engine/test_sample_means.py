"""A mean inside g is an estimate. The right errors come from the estimator's own influence."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.ops import segment_sum
from numpy.testing import assert_allclose

from jaxgmm import GMM, HAC, Cluster, Homoskedastic, MomentError, instrumented, models

slow = pytest.mark.slow
N, GROUPS = 240, 6
GROUP = np.arange(N) % GROUPS


def draw(seed=0):
    rng = np.random.default_rng(seed)
    z = 2 + rng.normal(size=(N, 2))
    x = z.sum(1) + GROUP + rng.normal(size=N)
    y = 1 + 3 * x + rng.normal(size=N)
    return {"x": x, "y": y, "z": z, "group": GROUP, "d": rng.integers(0, 2, N)}


DATA = draw()
X, Y, Z, D = (DATA[name] for name in "xyzd")


def mean_of(value, **options):
    return GMM(lambda w, b: value(w) - b, whole_sample=True, **options)


def by_weights(statistic):
    """The influence (N,) of `statistic(weights)`, by finite differences."""
    moves = 1e-5 * (np.eye(N) - 1 / N)
    return np.array([statistic(1 + move) - statistic(1 - move) for move in moves]) * N / 2e-5


def group_means(c):
    return (np.bincount(GROUP, c * X) / np.bincount(GROUP, c))[GROUP]


def one_hot_means(w):
    dummies = jax.nn.one_hot(w["group"].astype(int), GROUPS)
    return dummies @ (dummies.T @ w["x"] / dummies.sum(0))


def doubled(value):
    return models.fixed_point(lambda v: value + v / 2, 0.0)


def spread(c):
    return np.cov(X, aweights=c, ddof=0) ** 0.5


def kernel(x):
    return 1 / (1 + (x[:, None] - x) ** 2)


KERNEL, DUMMIES = kernel(X), np.eye(GROUPS)[GROUP]
CASES = {
    "mean": (lambda w: w["x"].mean(), lambda c: np.average(X, weights=c)),
    "sum": (lambda w: w["x"].sum() / 100, lambda c: c @ X / 100),
    "deviation": (lambda w: w["x"].std(), spread),
    "share": (lambda w: (w["x"] > 6).sum() / N, lambda c: c @ (X > 6) / N),
    "mean of the treated": (
        lambda w: (w["x"] * (w["d"] == 1)).sum() / jnp.maximum((w["d"] == 1).sum(), 1),
        lambda c: np.average(X, weights=c * D),
    ),
    "first rows": (lambda w: w["x"][:50].mean(), lambda c: np.average(X[:50], weights=c[:50])),
    "slope": (
        lambda w: w["x"] @ w["y"] / (w["x"] @ w["x"]),
        lambda c: (c * X) @ Y / ((c * X) @ X),
    ),
    "groups of a known size": (
        lambda w: (segment_sum(w["x"], GROUP, GROUPS) / (N // GROUPS))[GROUP],
        group_means,
    ),
    "groups that are counted": (
        lambda w: (
            segment_sum(w["x"], w["group"], GROUPS)[w["group"]]
            / jnp.bincount(w["group"], length=GROUPS)[w["group"]]
        ),
        group_means,
    ),
    "groups by their place": (
        lambda w: jnp.tile(w["x"].reshape(-1, GROUPS).mean(0), N // GROUPS),
        group_means,
    ),
    "groups by dummies": (one_hot_means, group_means),
    "shares of groups": (
        lambda w: (jnp.bincount(w["d"], length=2) / N)[w["d"]],
        lambda c: (np.bincount(D, c) / N)[D],
    ),
    "through a fixed point": (
        lambda w: doubled(w["x"].mean()),
        lambda c: 2 * np.average(X, weights=c),
    ),
    "terms that are divided first": (
        lambda w: segment_sum(w["x"] / (N // GROUPS), GROUP, GROUPS)[GROUP],
        group_means,
    ),
    "a multiple of a total": (
        lambda w: 3 * segment_sum(w["x"], GROUP, GROUPS)[GROUP] / np.bincount(GROUP)[GROUP],
        lambda c: 3 * group_means(c),
    ),
    "one over a count": (
        lambda w: (
            segment_sum(w["x"], GROUP, GROUPS) * (1 / jnp.bincount(w["group"], length=GROUPS))
        )[GROUP],
        group_means,
    ),
    "dummies from outside": (
        lambda w: DUMMIES @ (DUMMIES.T @ w["x"] / DUMMIES.sum(0)),
        group_means,
    ),
    "a count from outside": (
        lambda w: (w["d"] * w["x"]).sum() / D.sum(),
        lambda c: np.average(X, weights=c * D),
    ),
    "weights from outside": (
        lambda w: (D / D.sum()) @ w["x"],
        lambda c: np.average(X, weights=c * D),
    ),
    "a sum of totals": (
        lambda w: segment_sum(w["x"], GROUP, GROUPS).sum() / N,
        lambda c: np.average(X, weights=c),
    ),
    "a mean over pairs": (
        lambda w: jnp.abs(w["x"][:, None] - w["x"]).mean(),
        lambda c: c @ np.abs(X[:, None] - X) @ c / N**2,
    ),
    "ranks": (
        lambda w: (w["x"][:, None] >= w["x"]).sum(1) / N,
        lambda c: (X[:, None] >= X) @ c / N,
    ),
    "a kernel regression": (
        lambda w: kernel(w["x"]) @ w["y"] / kernel(w["x"]).sum(1),
        lambda c: KERNEL @ (c * Y) / (KERNEL @ c),
    ),
}


@pytest.mark.parametrize(
    "case", [name if name == "mean" else pytest.param(name, marks=slow) for name in CASES]
)
def test_the_error_counts_the_noise_of_a_statistic(case):
    traced, weighted = CASES[case]
    fit = mean_of(lambda w: w["y"] - 5 * w["z"][:, 0] * traced(w)).fit(DATA, 0.0)
    influence = by_weights(lambda c: np.average(Y - 5 * Z[:, 0] * weighted(c), weights=c))
    assert_allclose(fit.std_errors, influence.std() / N**0.5, rtol=1e-6)


def centred(values):
    return values - values.mean(0)


def of_the_others(x):
    return (segment_sum(x, GROUP, GROUPS)[GROUP] - x) / (N // GROUPS - 1)


@slow
def test_a_mean_that_leaves_the_row_out_is_counted_unless_it_is_a_regressor():
    fit = mean_of(lambda w: w["y"] - 3 * (w["x"] - of_the_others(w["x"]))).fit(DATA, 0.0)
    assert_allclose(fit.std_errors, Y.std() / N**0.5)

    def peers(y, others, x, b):
        return (y - b[0] - b[1] * others) * jnp.array([1 + 0 * x, x])

    inside = GMM(lambda w, b: peers(w["y"], of_the_others(w["y"]), w["x"], b).T, whole_sample=True)
    outside = GMM(lambda w, b: peers(*w, b)).fit(np.c_[Y, of_the_others(Y), X], [0.0, 0.0])
    assert_allclose(inside.fit(DATA, [0.0, 0.0]).std_errors, outside.std_errors)


def in_the_residual(w, b):
    return centred(w["y"] - b * w["x"])[:, None] * w["z"]


@slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cue"},
        {"method": "el"},
        {"covariance": HAC(3)},
        {"covariance": Cluster(np.arange(N) // 4)},
        {"vcov": "windmeijer"},
    ],
    ids=str,
)
def test_every_test_is_that_of_the_demeaned_data(options):
    fit = GMM(in_the_residual, whole_sample=True, **options).fit(DATA, 1.0)
    demeaned = {name: centred(DATA[name]) for name in "xyz"}
    plain = GMM(lambda w, b: (w["y"] - b * w["x"]) * w["z"], **options).fit(demeaned, 1.0)
    for answer in (
        lambda f: (f.params, f.std_errors, f.j_test.statistic),
        lambda f: (f.s_test({"b": 2.9}).statistic, f.k_test({"b": 2.9}).statistic),
    ):
        assert_allclose(answer(fit), answer(plain), rtol=1e-6)


@slow
def test_batches_and_jit_count_it_too():
    model, other = mean_of(lambda w: w["y"] - 3 * centred(w["x"])), draw(1)
    right = [Y.std() / N**0.5, other["y"].std() / N**0.5]
    assert_allclose(np.ravel(model.fit_many([DATA, other], 0.0).std_errors), right)
    assert_allclose(jax.jit(model.estimate)(DATA, 0.0).std_errors, right[0])


@slow
@pytest.mark.parametrize("covariance", [None, Cluster(np.arange(N) ** 2 // 900)])
def test_each_resample_takes_the_means_anew(covariance):
    options = {"covariance": covariance} if covariance else {}

    def value(w):
        means = segment_sum(w["x"], GROUP, GROUPS) / (N // GROUPS)
        return w["y"] - 3 * (w["x"] - means[GROUP]) + centred(w["z"][:, 0])

    ours = mean_of(value, **options).fit(DATA, 0.0).bootstrap(30, seed=0)
    plain = GMM(lambda w, b: w["y"] - b, **options).fit(DATA, 0.0).bootstrap(30, seed=0)
    assert_allclose(ours.params, plain.params, rtol=1e-9)


@slow
def test_a_lag_keeps_its_row():
    lagged = mean_of(lambda w: w["y"][:-1] - 3 * centred(w["x"][:-1])).fit(DATA, 0.0)
    assert_allclose(lagged.std_errors, Y[:-1].std() / (N - 1) ** 0.5)


@slow
def test_sampling_weights_and_homoskedasticity_go_with_it():
    weights = 0.5 + D
    fit = mean_of(lambda w: w["y"] - 3 * centred(w["x"])).fit(DATA, 0.0, weights=weights)
    influence = by_weights(
        lambda c: np.average(Y - 3 * (X - np.average(X, weights=c)), weights=c * weights)
    )
    assert_allclose(fit.std_errors, influence.std() / N**0.5, rtol=1e-6)
    g = instrumented(lambda w, b: w["y"] - 3 * centred(w["x"]) - b, lambda w: 1 + 0 * w["x"])
    fit = GMM(g, whole_sample=True, covariance=Homoskedastic()).fit(DATA, 0.0)
    assert_allclose(fit.std_errors, Y.std() / N**0.5)


NEIGHBOURS = (DUMMIES @ DUMMIES.T - np.eye(N)) / (N // GROUPS - 1)


@slow
@pytest.mark.parametrize(
    "value",
    [
        lambda w: w["x"] / segment_sum(w["x"], GROUP, GROUPS)[GROUP],
        lambda w: jnp.stack([w["x"], jnp.roll(w["x"], 1), jnp.roll(w["x"], 2)]).mean(0),
        lambda w: w["x"][np.roll(np.arange(N), GROUPS)],
        lambda w: jnp.abs(w["z"][:, 0] - jnp.median(w["z"][:, 0])),
        lambda w: w["y"] * jnp.where(w["x"].std() > 0, 1, 0),
        lambda w: w["x"] - 99 * jnp.log(1 - segment_sum(w["x"], GROUP, GROUPS)[GROUP] / 1000),
        lambda w: w["x"] - 99 * jnp.log(1 - (w["group"][:, None] == w["group"]) @ w["x"] / 1000),
        lambda w: w["y"] - 0.9 * (NEIGHBOURS @ w["y"]),
        lambda w: (np.eye(N) - 0.9 * NEIGHBOURS) @ w["y"],
        lambda w: jnp.cumsum(w["x"] - 6),
    ],
)
def test_totals_lags_and_statistics_whose_noise_does_not_matter_go_as_they_are(value):
    assert_allclose(mean_of(value).fit(DATA, 0.0).std_errors, np.std(value(DATA)) / N**0.5)


@slow
@pytest.mark.parametrize(
    "value",
    [
        lambda w: w["x"] - jnp.median(w["x"]),
        lambda w: 1.0 * (w["x"] > w["x"].mean()),
        lambda w: w["x"] - jnp.cumsum(w["x"])[-1] / N,
        lambda w: w["x"] - jax.lax.stop_gradient(w["x"].mean()),
        lambda w: (np.eye(N) - 1 / N) @ w["x"],
        lambda w: w["x"] - w["x"].reshape(-1, 3).mean(1).mean(),
        lambda w: w["x"] - jnp.repeat(jnp.median(w["x"].reshape(-1, 5), 1), 5),
        lambda w: w["y"] - w["x"] * jnp.polyfit(w["x"], w["y"], 1)[0],
        lambda w: w["x"] - jnp.linalg.lstsq(w["z"], w["x"])[0].sum() * 4,
        lambda w: w["x"] - jax.lax.while_loop(lambda v: v > 99, lambda v: v / 2, w["x"].mean()),
    ],
)
def test_a_statistic_whose_noise_cannot_be_had_is_refused(value):
    with pytest.raises(MomentError, match=r"other rows.* Make it a parameter"):
        mean_of(lambda w: value(w) + 0.01 * w["z"][:, 1]).fit(DATA, 0.0)


@slow
def test_a_moment_test_is_refused_such_a_statistic_too():
    fit = mean_of(lambda w: w["y"]).fit(DATA, 0.0)
    with pytest.raises(MomentError, match="other rows"):
        fit.moment_test(lambda w, b: w["x"] - jnp.median(w["x"]))


def test_estimate_refuses_a_median_or_under_jit_gives_no_error():
    model = GMM(lambda w, b: w["y"] - 3 * (w["x"] - jnp.median(w["x"])) - b, whole_sample=True)
    data = {name: DATA[name] for name in "xy"}
    with pytest.raises(MomentError, match="other rows"):
        model.estimate(data, 0.0)
    fit = jax.jit(lambda data: model.estimate(data, 0.0))(data)
    assert np.isnan(fit.std_errors)
    assert fit.params == pytest.approx(np.mean(data["y"] - 3 * (data["x"] - np.median(data["x"]))))


def boxed(value, **options):
    return GMM(lambda d, b: np.asarray(value(pd.DataFrame(d))) - b, black_box=True, **options)


TABLE = pd.DataFrame({name: DATA[name] for name in ("x", "y", "d", "group")})


@pytest.mark.parametrize(
    "value",
    [
        lambda t: t.y - 3 * (t.x - t.x.mean()),
        lambda t: t.y - 3 * (t.x - t.x.median()),
        lambda t: t.y / t.x.std(),
        lambda t: 1.0 * (t.x > t.x.mean()),
        lambda t: t.y - 3 * t.x - 9 * (t.d - t.d.mean()),
        lambda t: t.y - 3 * (t.x - t.groupby("group").x.transform("mean")),
        lambda t: t.y - 3 * (t.x - t.groupby(np.arange(N) // 4).x.transform("mean")),
    ],
)
def test_a_black_box_is_refused_a_statistic_that_matters(value):
    with pytest.raises(MomentError, match="other rows"):
        boxed(value).fit(TABLE, 0.0)


@pytest.mark.parametrize(
    "value",
    [
        lambda t: (t.x - t.x.mean()) ** 2,
        lambda t: (t.x - t.groupby("group").x.transform("mean")) ** 2,
        lambda t: t.y - 3 * t.groupby("group").x.shift(fill_value=0),
        lambda t: t.y - 3 * t.x.to_numpy()[np.random.default_rng(0).permutation(N)],
        lambda t: (t.x - t.groupby(np.arange(N) // 4).x.transform("mean")) ** 2,
        lambda t: t.x.diff(-1).fillna(0) + 0.5 * t.x.diff().fillna(0),
        lambda t: t.groupby(np.arange(N) // 2).x.diff().fillna(0),
        lambda t: t.y - 3 * t.x.ewm(alpha=0.3).mean(),
        lambda t: t.x - np.log(1 + np.exp(t.x).groupby(np.arange(N) // 8).transform("sum")),
    ],
)
def test_a_black_box_may_demean_lag_and_invert(value):
    assert_allclose(boxed(value).fit(TABLE, 0.0).std_errors, np.std(value(TABLE)) / N**0.5, 1e-5)


@pytest.mark.parametrize("firm", [np.arange(N) // 4, np.arange(N) % 60])
def test_a_black_box_may_take_means_within_its_clusters(firm):
    def value(t):
        return t.y - 3 * (t.x - t.groupby(firm).x.transform("mean"))

    fit = boxed(value, covariance=Cluster(firm)).fit(TABLE, 0.0)
    assert_allclose(fit.std_errors, np.linalg.norm(np.bincount(firm, Y - Y.mean())) / N, 1e-5)


@slow
@pytest.mark.parametrize("black_box", [False, True])
def test_a_batch_and_a_study_are_refused_by_their_first_data_set(black_box):
    median = np.median if black_box else jnp.median
    how = {"black_box": True} if black_box else {"whole_sample": True}
    model = GMM(lambda w, b: w["y"] - 3 * (w["x"] - median(w["x"])) - b, **how)

    def simulate(key, b):
        x, e = key.normal(size=(2, N)) if black_box else jax.random.normal(key, (2, N))
        return {"x": x, "y": b + 3 * x + e}

    with pytest.raises(MomentError, match="other rows"):
        model.fit_many([DATA, draw(1)], 0.0)
    with pytest.raises(MomentError, match="other rows"):
        model.monte_carlo(simulate, 0.0, replications=3, seed=0)


@slow
@pytest.mark.parametrize("groups", [1, 8])
def test_intervals_cover(groups):
    def simulate(key, b):
        x, e, u = jax.random.normal(key, (3, 400))
        group = jnp.floor(groups * jax.scipy.stats.norm.cdf(u)).astype(int)
        return {"x": x + group, "y": b + 3 * x + e, "group": group}

    def value(w):
        sizes = jnp.bincount(w["group"], length=groups)
        means = segment_sum(w["x"], w["group"], groups) / sizes
        return w["y"] - 3 * (w["x"] - means[w["group"]])

    study = mean_of(value).monte_carlo(simulate, 1.0, replications=4000, seed=0)
    covered = np.mean(np.abs(study.params - 1) < 1.96 * study.std_errors)
    print(f"{groups} group(s): coverage {covered:.4f}")
    assert covered == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 4000) ** 0.5)
