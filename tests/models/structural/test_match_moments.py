"""Matched statistics, against the closed forms of their variances."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxgmm
from jaxgmm import HAC, Cluster, models

N = 2000
NORMAL = np.random.default_rng(0).normal(1, 2, N)
START = {"mean": 0.0, "sd": 1.0}


def normal(key, b, n=N):
    draws = (
        key.normal(size=n) if isinstance(key, np.random.Generator) else jax.random.normal(key, (n,))
    )
    return b["mean"] + b["sd"] * draws


def mean_and_sd(x):
    return {"mean": x.mean(), "sd": x.std()}


def match(simulate=normal, statistics=mean_and_sd, data=NORMAL, start=START, **options):
    return models.match_moments(
        simulate, statistics, data, start, **{"draws": 4, "seed": 0} | options
    )


@pytest.mark.parametrize(
    ("draws", "rows", "black_box"), [(1, N, False), (4, N, True), (1, 4 * N, True)]
)
def test_errors_have_their_closed_form_with_the_simulation_noise(draws, rows, black_box):
    fit = match(lambda key, b: normal(key, b, rows), draws=draws, black_box=black_box)
    expected = 2 / np.sqrt([N, 2 * N]) * np.sqrt(1 + N / (draws * rows))
    np.testing.assert_allclose(list(fit.std_errors.values()), expected, rtol=0.07)
    assert fit.wald({"mean": 1, "sd": 2}).pvalue > 0.01


def test_a_median_has_its_closed_form_error():
    data = np.random.default_rng(1).normal(1, 2, 20_000)
    fit = match(
        lambda key, b: b + key.normal(0, 2, 20_000), np.median, data, 0.0, draws=1, black_box=True
    )
    assert fit.std_errors == pytest.approx(2 * np.sqrt(np.pi / 20_000), rel=0.2)


def three(x):
    return {**mean_and_sd(x), "spread": abs(x - x.mean()).mean()}


@pytest.mark.parametrize("weight", ["efficient", "diagonal", np.diag([1.0, 2, 3])])
def test_each_weight_gives_the_sandwich_and_the_table(weight):
    fit = match(statistics=three, weight=weight)
    cov, table = fit.moment_cov, fit.statistics().to_frame()
    named = {"efficient": np.linalg.inv(cov), "diagonal": np.diag(1 / np.diag(cov))}
    w = named[weight] if isinstance(weight, str) else weight
    slope = np.array([[1, 0], [0, 1], [0, np.sqrt(2 / np.pi)]])
    sensitivity = np.linalg.solve(slope.T @ w @ slope, slope.T @ w)
    np.testing.assert_allclose(fit.weight, w, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(fit.sensitivity(), sensitivity, atol=0.05)
    np.testing.assert_allclose(np.diag(fit.cov), np.diag(sensitivity @ cov @ sensitivity.T), 0.05)
    np.testing.assert_allclose(table.data, list(three(NORMAL).values()))
    np.testing.assert_allclose(table.std_error**2 * 1.25, np.diag(cov))
    gap = (table.data - table.model).to_numpy()
    assert fit.criterion == pytest.approx(gap @ w @ gap)
    assert table.z["spread"] ** 2 == pytest.approx(fit.j_test.statistic)
    twin = pickle.loads(pickle.dumps(fit))
    for shown in (str(twin), pickle.loads(pickle.dumps(fit.summary())).to_latex()):
        assert "Data against model" in shown


def panel(rng, b, sizes):
    firm = np.repeat(np.arange(len(sizes)), sizes)
    effects = b["between"] * rng.normal(size=len(sizes))
    return pd.DataFrame(
        {"firm": firm, "y": effects[firm] + b["within"] * rng.normal(size=len(firm))}
    )


def variances(d):
    means = pd.Series(d["y"]).groupby(d["firm"]).mean()
    return {"of means": means.var(), "total": d["y"].var()}


@pytest.mark.parametrize("sizes", [np.full(500, 4), np.arange(500) % 5 + 2], ids=["even", "uneven"])
def test_a_cluster_drawn_twice_is_two_clusters(sizes):
    truth, rng = {"between": 1.0, "within": 1.0}, np.random.default_rng(0)
    data = panel(rng, truth, sizes).sample(frac=1, random_state=0)
    drawn = rng.integers(500, size=(1000, 500))
    n, total, squares = (np.bincount(data.firm, data.y**power)[drawn] for power in range(3))
    overall = squares.sum(1) / n.sum(1) - (total.sum(1) / n.sum(1)) ** 2
    spread = [(total / n).var(1).std(), overall.std()]
    options = {"covariance": Cluster("firm"), "black_box": True}
    fit = match(lambda key, b: panel(key, b, sizes), variances, data, truth, **options)
    np.testing.assert_allclose(fit.statistics().to_frame().std_error, spread, rtol=0.08)


def spread_of(statistics, data, covariance):
    """The standard errors of the data's statistics, under a model that plays no part."""
    options = {"covariance": covariance, "black_box": True, "draws": 1}
    model = pd.DataFrame(data)
    fit = match(lambda key, b: model.assign(y=model.y + b), statistics, data, 0.1, **options)
    return fit.statistics().to_frame().std_error


@pytest.mark.parametrize("sizes", [np.full(200, 3), np.arange(200) % 3 + 2], ids=["even", "uneven"])
def test_a_variable_that_differs_between_all_clusters_is_not_taken_for_their_name(sizes):
    rng = np.random.default_rng(0)
    data = panel(rng, {"between": 1.0, "within": 1.0}, sizes)
    data["staff"] = rng.permutation(50_000)[data.firm]
    found = spread_of(lambda d: [d["y"].mean(), d["staff"].mean()], data, Cluster("firm"))
    sums = (data.staff - data.staff.mean()).groupby(data.firm).sum()
    assert found.iloc[1] == pytest.approx(np.linalg.norm(sums) / len(data), rel=0.06)


@pytest.mark.parametrize("name", [lambda j: j / 10, "firm {}".format])
def test_groups_within_a_cluster_drawn_twice_are_two_as_well(name):
    data = panel(np.random.default_rng(0), {"between": 1.0, "within": 1.0}, np.full(300, 2))
    data = data.assign(state=data.firm // 3, firm=data.firm.map(name))

    def totals(d):
        return [d["y"].mean(), (pd.Series(d["y"]).groupby(d["firm"]).sum() ** 2).mean()]

    by_state = (data.groupby(["state", "firm"]).y.sum() ** 2).groupby("state").mean()
    expected = by_state.std() / 10
    assert spread_of(totals, data, Cluster("state")).iloc[1] == pytest.approx(expected, rel=0.06)


def test_a_season_lengthens_the_blocks_and_a_unit_root_is_refused():
    shocks = np.random.default_rng(0).normal(size=4000)
    seasonal = {"y": lfilter([1], [1, *[0] * 11, -0.7], shocks)}
    found = spread_of(lambda d: d["y"].mean(), seasonal, HAC())
    assert found.item() == pytest.approx(1 / 0.3 / np.sqrt(4000), rel=0.35)
    with pytest.raises(jaxgmm.DataError, match="unit root"):
        spread_of(lambda d: d["y"].mean(), {"y": shocks.cumsum()}, HAC())


def test_a_series_of_statistics_is_matched_by_its_labels():
    def simulate(rng, b):
        return {"group": np.repeat([1, 2], 50), "y": np.repeat(b, 50) + rng.normal(0, 0.01, 100)}

    def means(d):
        found = {group: d["y"][d["group"] == group].mean() for group in set(d["group"].tolist())}
        return pd.Series(dict(sorted(found.items(), key=lambda item: item[1])))

    data = simulate(np.random.default_rng(1), [5.0, 3.0])
    fit = match(simulate, means, data, [0.0, 1.0], black_box=True)
    np.testing.assert_allclose(fit.params, [5, 3], atol=0.01)
    assert fit.moment_names == ["2", "1"]


def test_a_simulator_may_change_its_parameters():
    def shifted(key, b):
        b["mean"] += 1
        return normal(key, b)

    ours, plain = (match(each, black_box=True).params["mean"] for each in (shifted, normal))
    assert ours == pytest.approx(plain - 1, abs=1e-6)


def autoregression(rng, b, n=1000):
    return lfilter([b["sigma"]], [1, -b["rho"]], rng.normal(size=n + 100))[100:]


def autocorrelations(x):
    x = x - x.mean()
    return {"sd": x.std(), **{j: x[j:] @ x[:-j] / (x @ x) for j in (1, 2)}}


TRUTH, FAR = {"rho": 0.7, "sigma": 1.0}, {"rho": -0.3, "sigma": 4.0}
SERIES = {"covariance": HAC(), "black_box": True}


def test_a_time_series_has_the_errors_of_an_autoregression_in_any_order_of_rows():
    y = autoregression(np.random.default_rng(0), TRUTH, 5000)
    frame = pd.DataFrame({"t": range(5000), "y": y}).sample(frac=1, random_state=0)
    fit = match(
        lambda key, b: {"y": autoregression(key, b, 5000)},
        lambda d: autocorrelations(d["y"]),
        frame,
        FAR,
        time="t",
        **SERIES,
    )
    expected = np.sqrt(np.array([1 - 0.7**2, 0.5]) * 1.25 / 5000)
    np.testing.assert_allclose(list(fit.std_errors.values()), expected, rtol=0.17)
    assert fit.wald(TRUTH).pvalue > 0.01


@pytest.mark.slow
def test_a_matched_time_series_converges_from_afar_and_covers():
    count, found = 200, []
    for seed in range(count):
        data = autoregression(np.random.default_rng(seed), TRUTH)
        fit = match(autoregression, autocorrelations, data, FAR, seed=seed, **SERIES)
        covers = [abs(fit.params[k] - TRUTH[k]) < 1.96 * fit.std_errors[k] for k in TRUTH]
        found.append([*covers, fit.j_test.pvalue > 0.05])
    print(np.mean(found, 0))
    np.testing.assert_allclose(np.mean(found, 0), 0.95, atol=3 * np.sqrt(0.0475 / count))


def test_the_seed_alone_decides_the_fit():
    first, again, other = (match(seed=seed, black_box=True).params for seed in (0, 0, 1))
    assert first == again != other


GAPPY = np.where(np.arange(N) == 7, np.nan, NORMAL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "identity"}, "not known"),
        ({"weight": np.eye(3)}, "shape"),
        ({"method": "cue"}, "one step of minimum distance"),
        ({"draws": 0}, "draws must be"),
        ({"data": GAPPY}, "missing"),
        ({"data": GAPPY, "missing": "drop", "covariance": HAC()}, "has gaps"),
        ({"covariance": HAC(prewhiten=True)}, "resamples blocks"),
        ({"covariance": jaxgmm.Homoskedastic()}, "comes from resamples"),
        ({"covariance": Cluster(np.arange(N) % 2)}, "too few clusters"),
        ({"statistics": lambda x: {**mean_and_sd(x), "one": 1.0}}, '"one" is the same in every'),
        ({"statistics": lambda x: np.percentile(x, [25, 75])}, "black_box=True"),
        ({"simulate": lambda key, b: normal(key, b).reshape(-1, 2)}, "Only the number of rows"),
        ({"simulate": lambda key, b: b["mean"] + b["sd"] * NORMAL}, "does not use its key"),
        ({"simulate": lambda key, b: b["sd"] * NORMAL, "black_box": True}, "not use its key"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        match(**options)


def test_resamples_that_break_up_a_series_or_a_panel_are_refused_unless_they_were_asked_for():
    series = autoregression(np.random.default_rng(0), TRUTH)
    with pytest.raises(jaxgmm.CovarianceError, match=r"do not reproduce.*HAC"):
        match(autoregression, autocorrelations, series, TRUTH, black_box=True)

    def panel(rng, b):
        return b * rng.normal(size=100).repeat(4) + rng.normal(size=400)

    data = panel(np.random.default_rng(0), 1.0)
    options = {"covariance": jaxgmm.Robust(), "black_box": True}
    with pytest.warns(jaxgmm.InferenceWarning, match="do not reproduce"):
        fit = match(panel, lambda y: y.reshape(-1, 4).mean(1).var(), data, 0.5, **options)
    assert "covariance=" in str(pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_of_one_draw_are_not_taken_as_smooth(seed):
    def skewed(rng, b):
        first, second = rng.normal(size=(2, 2000))
        return b[0] * first + b[1] * np.exp(second)

    data, options = skewed(np.random.default_rng(seed), [1, 1]), {"draws": 1, "black_box": True}
    with pytest.raises((jaxgmm.GMMError, jaxgmm.GMMWarning), match="smooth=False"):
        match(
            skewed,
            lambda y: np.quantile(y, [0.1, 0.5, 0.9]),
            data,
            [0.5, 0.5],
            seed=seed,
            **options,
        )
