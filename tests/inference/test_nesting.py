"""Hausman's test when the two fits do not have the same parameters, or the same constraint."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxgmm
from jaxgmm import Cluster, Homoskedastic, iv, models

N = 400


def draw(effect=0.1):
    rng = np.random.default_rng(1)
    d = pd.DataFrame(rng.normal(size=(N, 7)), columns=["a", "b", "c", "w", "v", "z", "e"])
    d = d.assign(w=d.w + d.a - d.b, v=d.v + d.c + d.a, firm=np.arange(N) // 4, t=np.arange(N))
    return d.assign(y=1 + d.a + d.b + d.c + effect * d.w + d.e, hit=1.0 * (d.a + d.c + d.e > 0))


def score_test(d, added, outcome="y", kind="robust"):
    """The LM test of the `added` regressors in the regression on a, b and c."""
    x = sm.add_constant(d[["a", "b", "c"]]).values
    errors = sm.OLS(d[outcome].values, x).fit().resid
    net = d[added].values - x @ np.linalg.lstsq(x, d[added].values)[0]
    rows = net * errors[:, None]
    sums = pd.DataFrame(rows).groupby(d.firm).sum().values
    covs = {"robust": rows.T @ rows, "cluster": sums.T @ sums, "plain": errors.var() * net.T @ net}
    return rows.sum(0) @ np.linalg.solve(covs[kind], rows.sum(0))


@pytest.mark.parametrize("added", [["w"], ["w", "v"]])
@pytest.mark.parametrize(
    ("kind", "covariance"),
    [("robust", jaxgmm.Robust()), ("cluster", Cluster("firm")), ("plain", Homoskedastic())],
)
def test_short_against_long_regression_is_the_test_of_the_added_regressors(added, kind, covariance):
    d = draw()
    short = iv("y ~ a + b + c", d, covariance=covariance)
    test = short.hausman(iv(f"y ~ a + b + c + {' + '.join(added)}", d, covariance=covariance))
    assert (test.statistic, test.df) == (pytest.approx(score_test(d, added, kind=kind)), len(added))


@pytest.mark.parametrize(("offset", "effect"), [(7.3, 0.0), (7.3, 0.5), (0.0, 30.0)])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_models_may_meet_at_any_value_and_in_any_units(offset, effect, unit):
    d = draw(effect - offset).eval(f"net = y + {offset} * w")
    test = iv("net ~ a + b + c", d).hausman(iv("y ~ a + b + c + w", d.assign(w=d.w * unit)))
    assert (test.statistic, test.df) == (pytest.approx(score_test(d, ["w"], "net"), rel=1e-5), 1)


def test_the_rank_is_the_same_when_the_longer_fit_comes_first():
    assert iv("y ~ a + b + c + w", draw()).hausman(iv("y ~ a + b + c", draw())).df == 1


def test_an_added_regressor_and_an_instrumented_one_take_a_degree_of_freedom_each():
    d = draw().eval("z = z + a")
    assert iv("y ~ a + b + c", d).hausman(iv("y ~ b + c + w + [a ~ z]", d)).df == 2


def test_nested_likelihoods_differ_in_one_direction():
    def logit(names):
        def log_likelihood(w, b):
            index = b["const"] + sum(b[name] * w[name] for name in names)
            return w["hit"] * index - jax.nn.softplus(index)

        start = dict.fromkeys(["const", *names], 0.0)
        return models.maximum_likelihood(log_likelihood, draw(), start)

    short, long = logit("abc"), logit("abcw")
    test = short.hausman(long)
    assert (test.statistic, test.df) == (pytest.approx(long.wald({"w": 0}).statistic, rel=0.1), 1)


def test_a_nuisance_parameter_that_nests_nothing_stays_at_its_estimate():
    def with_variance(w, b):
        return jnp.array([w["a"] - b["mean"], (w["a"] - b["mean"]) ** 2 - b["variance"]])

    d = draw()
    both = jaxgmm.GMM(lambda w, b: jnp.array([w["a"], w["b"]]) - b["mean"]).fit(d, {"mean": 0.0})
    one = jaxgmm.GMM(lambda w, b: w["a"] - b["mean"]).fit(d, {"mean": 0.0})
    longer = jaxgmm.GMM(with_variance).fit(d, {"mean": 0.0, "variance": 1.0})
    assert both.hausman(longer).statistic == pytest.approx(both.hausman(one).statistic)


def test_a_constraint_on_the_second_fit_is_not_lost_at_the_firsts_estimate():
    free, tied = (iv("y ~ a + b + c + w", draw(), constraint=h) for h in (None, {"w": 0.0}))
    test = free.hausman(tied)
    assert (test.statistic, test.df) == (pytest.approx(free.wald({"w": 0}).statistic), 1)


def test_dates_in_one_fit_alone_do_not_change_the_pairs():
    d = draw()[::-1]
    test = iv("y ~ a", d).hausman(iv("y ~ a + w", d, time="t"))
    assert test.statistic == pytest.approx(iv("y ~ a", d).hausman(iv("y ~ a + w", d)).statistic)


def test_as_many_directions_as_clusters_are_refused():
    d, few = draw().eval("half = t // 200"), Cluster("half")
    with pytest.raises(jaxgmm.CovarianceError, match="no more rows or clusters"):
        iv("y ~ a + b", d, covariance=few).hausman(iv("y ~ a + b + w + v", d, covariance=few))


@pytest.mark.parametrize(
    "options", [{}, {"covariance": Cluster("town"), "weights": "size"}, {"missing": "drop"}]
)
@pytest.mark.parametrize("other", ["y ~ a + b + c + w", "y ~ b + c + [a ~ w + v]"])
def test_the_rows_of_the_two_fits_are_paired_by_their_labels(options, other):
    d = draw().assign(town=lambda d: d.firm.astype(str) + "th", size=lambda d: np.exp(d.z / 3))
    d.loc[5, "b"] = np.nan if "missing" in options else 0
    short = iv("y ~ a + b + c", d, **options)
    tests = [short.hausman(iv(other, each, **options)) for each in (d, d.dropna().sort_values("z"))]
    assert (tests[1].statistic, tests[1].df) == (pytest.approx(tests[0].statistic), tests[0].df)


def test_equal_values_pair_rows_whose_labels_differ():
    d, longer = draw(), "y ~ a + b + c + w"
    short, relabelled = iv("y ~ a + b + c", d), d.set_axis(d.index + 1000)
    assert short.hausman(iv(longer, relabelled)).statistic == short.hausman(iv(longer, d)).statistic


def test_rows_that_cannot_be_paired_are_refused():
    d, longer = draw(), "y ~ a + b + c + w"
    with pytest.raises(jaxgmm.DataError, match="in different orders"):
        iv("y ~ a + b + c", d).hausman(iv(longer, d.sort_values("z", ignore_index=True)))
    with pytest.raises(jaxgmm.DataError, match="their labels differ"):
        iv("y ~ a + b + c", d[:200]).hausman(iv(longer, d[200:]))
    d, hac = d.drop(columns="t"), {"covariance": jaxgmm.HAC(2)}
    by_z = d.assign(place=d["z"].rank())
    with pytest.raises(jaxgmm.OptionError, match="different orders"):
        iv("y ~ a + b + c", d, **hac).hausman(iv(longer, by_z, time="place", **hac))


def test_an_active_bound_is_a_constraint_to_the_omitted_variables_test():
    held = iv("y ~ a + b", draw(), constraint={"a": 0.5})
    with pytest.warns(jaxgmm.InferenceWarning, match="at a bound"):
        test = iv("y ~ a + b", draw(), bounds={"a": (None, 0.5)}).omitted_variables_test("z")
    assert test.statistic == pytest.approx(held.omitted_variables_test("z").statistic, rel=1e-5)
