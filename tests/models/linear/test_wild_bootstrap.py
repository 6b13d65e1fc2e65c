import itertools

import numpy as np
import pytest

import jaxgmm
from jaxgmm import Cluster, InferenceWarning, OptionError
from jaxgmm.models.linear import effects, wild_bootstrap
from tests.marks import swept
from tests.models.linear.designs import cross_section

FRAME = cross_section(120).assign(group=np.arange(120) % 7, year=np.arange(120) // 30)
IV, OLS = "y ~ x + [d ~ z1 + z2]", "y ~ x + d"


def by_refitting(formula, null, options):
    """Build each of the 128 data sets with dummies for any effects, and fit it from the formula."""
    options = dict(options)
    dummies = f" + C({options.pop('absorb')})" if "absorb" in options else ""
    like_ols = {"weights": options.get("weights"), "method": "one-step"}
    options = {**options, "covariance": Cluster("group")}

    def parts(text, frame):
        b = jaxgmm.iv(text + dummies, frame, **like_ols).params
        columns = {
            "Intercept": 1,
            **frame,
            **{f"C(year)[T.{t}]": frame.year == t for t in range(4)},
        }
        return sum(value * columns[name] for name, value in b.items() if name != "u")

    frame = FRAME.assign(rest=FRAME.y - null * FRAME.d)
    frame["u"] = frame.rest - parts("rest ~ x", frame)
    explained = parts("d ~ x + z1 + z2 + u", frame) if "[" in formula else frame.d
    statistics = []
    for signs in itertools.product([1, -1], repeat=7):
        factors = np.array(signs)[frame.group]
        d = explained + factors * (frame.d - explained)
        drawn = frame.assign(d=d, y=frame.rest - frame.u + null * d + factors * frame.u)
        statistics.append(
            jaxgmm.iv(formula + dummies, drawn, **options).wald({"d": null}).statistic
        )
    return np.mean(np.array(statistics) >= statistics[0] * (1 - 1e-9))


@pytest.mark.filterwarnings("ignore:There are only as many clusters as moments")
@pytest.mark.parametrize(
    ("formula", "null", "options"),
    [
        (IV, -0.8, {"method": "one-step", "absorb": "year", "weights": "size"}),
        pytest.param(IV, -1.1, {"method": "one-step"}, marks=pytest.mark.slow),
        pytest.param(OLS, -0.7, {"small_sample": True}, marks=pytest.mark.slow),
    ],
)
def test_with_few_clusters_it_is_the_share_of_all_the_refits(formula, null, options):
    fit = jaxgmm.iv(formula, FRAME, covariance=Cluster("group"), **options)
    test = fit.wild_bootstrap({"d": null}, seed=0)
    assert test.distribution == "wild bootstrap(all 128 Rademacher draws)"
    assert test.statistic == fit.wald({"d": null}).statistic
    assert 0.02 < test.pvalue == by_refitting(formula, null, options) < 0.98


@pytest.mark.slow
def test_random_draws_follow_the_seed_and_near_the_enumerated_share():
    fit = jaxgmm.iv(OLS, FRAME[FRAME.group < 5], covariance=Cluster("group"))
    every = fit.wild_bootstrap({"d": -0.7}, seed=0, scheme="webb")
    assert "all 7776 Webb" in every.distribution
    some = [fit.wild_bootstrap({"d": -0.7}, 3999, seed=s, scheme="webb").pvalue for s in (1, 1, 2)]
    assert some[0] == some[1] != some[2]
    assert some[0] == pytest.approx(every.pvalue, abs=4 * 0.5 / 3999**0.5)
    with pytest.warns(InferenceWarning, match="only 32 draws"):
        fit.wild_bootstrap({"d": -0.7}, seed=0)


@pytest.mark.parametrize(
    ("options", "given", "words"),
    [
        ({"covariance": jaxgmm.HAC(2)}, {}, "one-way"),
        ({"covariance": Cluster(["group", "year"]), "method": "one-step"}, {}, "one-way"),
        ({"method": "liml"}, {}, "LIML"),
        ({}, {"scheme": "mammen"}, "not known"),
        ({}, {"draws": 0}, "whole number"),
    ],
)
def test_what_it_cannot_do_is_refused(options, given, words):
    with pytest.raises(OptionError, match=words):
        jaxgmm.iv(IV, FRAME, time="index", **options).wild_bootstrap({"d": 0}, seed=0, **given)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "method"), [swept("y ~ x + z1", "one-step"), (IV, "two-step")])
@pytest.mark.optimised
def test_it_holds_its_size_with_ten_clusters_where_the_wald_test_does_not(formula, method):
    count, group, rejected = 1000, np.repeat(np.arange(10), np.arange(10, 30, 2)), []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x, z1, z2, u, v = rng.normal(size=(5, 10))[:, group] + rng.normal(size=(5, len(group)))
        d = z1 + z2 + 0.6 * u + v
        data = {"y": x + u, "x": x, "d": d, "z1": z1, "z2": z2}
        fit = jaxgmm.iv(formula, data, covariance=Cluster(group), method=method)
        null = {fit.names[-1]: 0}
        rejected.append(
            [t.pvalue <= 0.05 for t in (fit.wild_bootstrap(null, 399, seed=seed), fit.wald(null))]
        )
    wild, wald = np.mean(rejected, 0)
    print(formula, wild, wald)
    assert wild == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / count))
    assert wald > 0.12


@pytest.mark.slow
def test_a_year_and_its_square_lose_no_draw_and_no_tie():
    frame = FRAME.assign(t=2000 + FRAME.firm % 5)
    raw, centred = (
        jaxgmm.iv(f"y ~ x + {terms}", frame, covariance=Cluster("group")).wild_bootstrap(
            {"x": 0}, seed=0
        )
        for terms in ("t + I(t**2)", "poly(t, 2)")
    )
    assert (raw.pvalue, raw.distribution) == (centred.pvalue, centred.distribution)
    assert raw.pvalue * 128 % 2 == 0


@pytest.mark.slow
@pytest.mark.parametrize("way", ["as one matrix", "by an inverse", "by a search"])
@pytest.mark.parametrize(
    "absorb", [["group", "year"], ["group", "wave"], ["wave"], ["wave", "shift", "group"]]
)
def test_absorbed_effects_within_and_across_clusters_are_as_their_dummies(absorb, way, monkeypatch):
    """The four years are fewer than the clusters, and the ten waves more."""
    if way != "as one matrix":
        monkeypatch.setattr(wild_bootstrap, "MAX_NUMBERS", 20)
        monkeypatch.setattr(wild_bootstrap, "_BATCH_NUMBERS", 500)
        monkeypatch.setattr(effects, "_MOST_DENSE", 100 if way == "by an inverse" else 0)
    frame = FRAME.assign(wave=np.arange(120) // 12, shift=np.arange(120) % 5)
    frame.loc[:2, "y"] = np.nan
    options = {"absorb": absorb, "covariance": Cluster("group"), "weights": "size"}
    fit = jaxgmm.iv("y ~ d", frame, missing="drop", **options)
    ours, frame = fit.wild_bootstrap({"d": -0.6}, seed=0).pvalue, frame.dropna()

    roots, groups = np.sqrt(frame["size"].to_numpy()), np.eye(7)[frame.group]
    dummies = roots[:, None] * np.hstack([np.eye(10)[frame[name]] for name in absorb])
    net = np.eye(len(frame)) - dummies @ np.linalg.pinv(dummies)
    d, error = net @ (roots * frame.d), net @ (roots * (frame.y + 0.6 * frame.d))
    drawn = (np.array(list(itertools.product([1, -1], repeat=7))) @ groups.T * error) @ net
    scores = (drawn - np.outer(drawn @ d / (d @ d), d)) * d @ groups
    statistics = (drawn @ d) ** 2 / (scores**2).sum(1)
    assert 0.02 < ours == np.mean(statistics >= statistics[0] * (1 - 1e-9)) < 0.98


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_of_an_iv_however_the_effects_are_absorbed(monkeypatch):
    frame = cross_section().assign(state=np.arange(200) % 29, wave=np.arange(200) // 5)
    fit = jaxgmm.iv(IV, frame, absorb=["state", "wave"], covariance=Cluster("state"))
    in_one_program = fit.wild_bootstrap({"d": -0.8}, 999, seed=3).pvalue
    monkeypatch.setattr(wild_bootstrap, "MAX_NUMBERS", 300)
    monkeypatch.setattr(wild_bootstrap, "_BATCH_NUMBERS", 50_000)
    assert 0.02 < in_one_program == fit.wild_bootstrap({"d": -0.8}, 999, seed=3).pvalue < 0.98


@pytest.mark.slow
def test_12_000_clusters_that_as_many_effects_cross_give_about_the_wald_test_s_pvalue():
    rng, rows = np.random.default_rng(0), np.arange(72_000)
    x, y = rng.normal(size=(2, len(rows)))
    data = {"x": x, "y": y, "firm": rows // 6, "worker": rng.permutation(rows) // 6}
    fit = jaxgmm.iv("y ~ x", data, absorb=["firm", "worker"], covariance=Cluster("firm"))
    null = {"x": fit.params["x"] + fit.std_errors["x"]}
    assert fit.wild_bootstrap(null, 399, seed=0).pvalue == pytest.approx(0.317, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [OLS, swept("y ~ x + [d ~ z1]")])
def test_an_exactly_identified_fit_has_one_wild_pvalue_whatever_its_method(formula):
    frame = cross_section().assign(state=np.arange(200) % 9)

    def pvalue(**options):
        fit = jaxgmm.iv(formula, frame, covariance=Cluster("state"), weights="size", **options)
        return fit.wild_bootstrap({"x": 1.9}, seed=0).pvalue

    others = [pvalue(method=method) for method in ("two-step", "iterated", "cue", "el", "liml")]
    others.append(pvalue(method="one-step", weight=np.diag([1, 100, 0.01])))
    assert set(others) == {pvalue(method="one-step")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 4 clusters")
def test_a_draw_with_no_variance_counts_as_extreme():
    """Two of the 16 patterns make the clusters alike, which is an infinite t. Eight tie."""
    fit = jaxgmm.iv("y ~ 1", {"y": np.array([1.0, 1, 1, -1])})
    assert fit.wild_bootstrap({"Intercept": 0}, seed=0).pvalue == 10 / 16
