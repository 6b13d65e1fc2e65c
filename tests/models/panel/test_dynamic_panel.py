import itertools
import pickle
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import Cluster, DataError, IdentificationError, InferenceWarning, OptionError
from tests.models.panel.designs import GMM, by_hand, figures, fit, panel

FRAME = panel()
CHOICES = {
    "system": (False, True),
    "collapse": (False, True),
    "transform": ("difference", "orthogonal"),
    "time_effects": (False, True),
}


@pytest.mark.parametrize("values", list(itertools.product(*CHOICES.values())), ids=str)
def test_a_shuffled_panel_with_gaps_matches_dense_matrices(values):
    options = dict(zip(CHOICES, values, strict=True))
    assert_allclose(figures(fit(FRAME, **options)), by_hand(FRAME, **options), rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"system": True, "transform": "orthogonal"}], ids=str)
def test_outside_instruments_weights_and_clusters_match_dense_matrices(options):
    formula = "y ~ lag(y) + x + c + [0 ~ z]"
    ours = fit(FRAME, formula, weights="size", covariance=Cluster("sector"), **options)
    expected = by_hand(FRAME, outside=True, weights="size", cluster="sector", **options)
    assert_allclose(figures(ours), expected, rtol=1e-7)


def test_the_form_of_the_table_and_of_its_labels_changes_nothing():
    expected = figures(fit(FRAME, time_effects=True))
    dated = FRAME.assign(
        year=pd.to_datetime(FRAME.year.astype(str), format="%Y"), firm="f" + FRAME.firm.astype(str)
    )
    tables = [
        FRAME.set_index(["firm", "year"]),
        pl.from_pandas(FRAME),
        dated,
        FRAME.assign(year=5 * FRAME.year),
    ]
    for table in tables:
        assert_allclose(figures(fit(table, time_effects=True)), expected, rtol=1e-8)


def test_a_regressor_that_is_computed_from_a_variable_in_gmm_is_no_instrument():
    frame = FRAME.assign(big=np.exp(FRAME.x))
    found = fit(frame, "y ~ lag(y) + log(big) + c", {"y": GMM["y"], "log(big)": GMM["x"]})
    assert_allclose(figures(found), figures(fit(FRAME)), rtol=1e-8)
    found = fit(FRAME, "y ~ lag(y) + x + I(x**2) + x:c + c + lag(c)")
    assert [name for name in found.moment_names if "gmm:" not in name] == ["c", "lag(c)"]


def test_with_no_gmm_a_bracket_gives_anderson_and_hsiao_and_no_bracket_the_within_estimator():
    frame = panel(gaps=False)
    by_iv = jaxgmm.iv(
        "y.diff() ~ 0 + [lag(y.diff()) ~ lag(y.diff(), 2)]",
        frame,
        unit="firm",
        time="year",
        missing="drop",
        covariance=Cluster("firm"),
    )
    found = fit(frame, "y ~ [lag(y) ~ lag(y, 2)]", {})
    assert_allclose(found.to_frame(), by_iv.to_frame(), rtol=1e-8)
    within = fit(FRAME, "y ~ c", {}, transform="orthogonal").params["c"]
    assert_allclose(within, jaxgmm.iv("y ~ c + C(firm)", FRAME, missing="drop").params["c"])


def test_an_instrument_enters_the_equations_that_it_is_given():
    def names(**equations):
        return fit(FRAME, system=True, collapse=True, equations=equations).moment_names

    assert set(names(c="separate")) - set(names()) == {"c[level]"}
    assert set(names()) - set(names(x="difference")) == {"gmm:diff(lag(x, 0))"}
    in_levels = [name for name in names(x="level") if "(x" in name]
    assert in_levels == ["gmm:diff(lag(x, 1))", "gmm:diff(lag(x, 2))"]


def test_the_table_counts_units_observations_and_instruments_and_a_pickle_keeps_it():
    found = fit(panel(gaps=False), system=True, time_effects=True)
    assert (found.n_units, found.n_obs, found.rows_used.sum()) == (150, 900, 900)
    text = str(pickle.loads(pickle.dumps(found)))
    assert text == str(found)
    for words in ("150 units, 900 observations, 40 instruments", "AR(2)", "Sargan", "windmeijer"):
        assert words in text
    assert len(pickle.dumps(found)) < 10**5
    assert pickle.loads(pickle.dumps(found)).ar_test(2) == found.ar_test(2)


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_the_rows_used_are_the_observations(transform):
    found = fit(FRAME, transform=transform)
    assert found.rows_used.sum() == found.n_obs
    assert FRAME[found.rows_used][["y", "x", "c"]].notna().all(axis=None)
    assert FRAME[found.rows_used].firm.nunique() == found.n_units


def test_the_questions_of_any_fit_go_by_units():
    found = fit(FRAME, vcov="sandwich")
    b, slope = found.params, np.array([found.params["x"] / (1 - found.params["lag(y)"]), 1, 0])
    long_run = found.delta(lambda b: b["x"] / (1 - b["lag(y)"]))
    assert_allclose(long_run.std_errors, np.sqrt(slope @ found.cov @ slope) / (1 - b["lag(y)"]))
    influence = found.influence()
    assert set(influence.index) == set(FRAME[found.rows_used].firm)
    assert_allclose(influence.T @ influence, found.cov)
    assert_allclose(found.criterion, found.j_test.statistic)
    restricted = found.restrict({"c": -0.9})
    assert_allclose(
        restricted.j_test.statistic - found.j_test.statistic, found.dm({"c": -0.9}).statistic
    )
    assert restricted.n_obs == found.n_obs
    assert restricted.sargan_test.df == found.sargan_test.df + 1
    with pytest.raises(OptionError, match="whole units"):
        found.moment_test(lambda w, b: w["x"])


def test_iterating_ends_at_a_fixed_point_that_does_not_depend_on_h():
    one, other = (fit(FRAME, system=True, method="iterated", h=h) for h in (1, 3))
    assert_allclose(figures(one), figures(other), rtol=1e-5)
    assert_allclose(one.weight @ one.moment_cov, np.eye(len(one.weight)), atol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_resamples_units():
    found = fit(panel(600), collapse=True)
    drawn = found.bootstrap(1000, seed=0)
    assert drawn.n_failed == 0
    assert_allclose(list(drawn.std_dev.values()), list(found.std_errors.values()), rtol=0.1)


def test_instruments_that_outnumber_the_units_give_a_warning_and_one_step():
    frame, gmm = panel(30, 9, gaps=False), dict.fromkeys("yx", (2, None))
    with pytest.warns(InferenceWarning) as seen:
        found = fit(frame, gmm=gmm)
    assert ["outnumber the 30 units" in str(each.message) for each in seen] == [True, False]
    with pytest.warns(InferenceWarning, match="outnumber"):
        one_step = fit(frame, gmm=gmm, method="one-step")
    assert_allclose(found.to_frame(), one_step.to_frame())
    assert "ONE-STEP" in str(found)
    assert np.isnan(found.j_test.statistic)


def test_a_regressor_that_never_varies_is_estimated_from_the_levels_or_dropped_on_request():
    formula = "y ~ lag(y) + x + c + size"
    assert abs(fit(FRAME, formula, system=True).to_frame().z["size"]) < 3
    dropped = fit(FRAME, formula, drop_redundant=True)
    assert_allclose(figures(dropped), figures(fit(FRAME)))
    assert 'Redundant regressors: "size"' in str(dropped)


@pytest.mark.parametrize(
    ("gmm", "words"), [({"x": (1, 2)}, "computed from the outcome"), ({"y": (1, 3)}, "Lag 1")]
)
def test_a_lag_of_the_outcome_that_cannot_be_valid_is_refused(gmm, words):
    with pytest.raises(OptionError, match=words):
        fit(FRAME, gmm=gmm)


def with_lags_as_columns():
    later = FRAME.set_index(["firm", "year"])[["y", "x"]]
    shifted = {lag: later.rename(index=lambda t, lag=lag: t + lag, level=1) for lag in (1, 2)}
    frame = FRAME
    for lag, columns in shifted.items():
        frame = frame.join(columns.add_suffix(str(lag)), on=["firm", "year"])
    return frame


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("y1", {}, r'"y1" holds the values of lag\(y\)'),
        ("I(np.round(100 * y1 + 5, 1))", {}, r"values of lag\(y\)"),
        ("I(y1 - y2)", {}, r"values of lag\(diff\(y\)\)"),
        ("lag(y) + y2", {"system": True}, r'"y2" holds the values of lag\(y, 2\)'),
        ("lag(y) + x1", {"gmm": {"y": (2, 3), "x": (2, 3)}}, r"values of lag\(x\)"),
        ("lag(y) + x:c + [x ~ c]", {"gmm": {"y": (2, 3)}}, 'from the endogenous "x"'),
    ],
)
def test_an_instrument_that_hides_an_endogenous_variable_is_refused(right, options, words):
    with pytest.raises((DataError, OptionError), match=words):
        fit(with_lags_as_columns(), f"y ~ {right}", **options)


def test_a_valid_lag_may_be_a_column_or_a_standard_instrument():
    frame, gmm = with_lags_as_columns(), {"y": (2, 3), "x": (1, 2)}
    assert fit(frame, "y ~ lag(y) + y2", gmm=gmm).converged
    assert fit(frame, "y ~ y1", gmm={"y1": (1, 2)}).converged
    change = {"system": True, "equations": {"lag(diff(y))": "level"}}
    assert fit(frame, "y ~ lag(y) + [0 ~ lag(diff(y))]", gmm=gmm, **change).converged


BAD = [
    ({"formula": "y ~ lag(y, 7)"}, DataError, "too few periods"),
    ({"formula": "y ~ lag(y, 6)"}, DataError, "too few periods"),
    ({"gmm": {"y": (7, None)}}, DataError, 'too few periods for the lags of "y"'),
    ({"frame": pd.concat([FRAME, FRAME[:1]])}, DataError, "repeated"),
    ({"gmm": {"y": (2, 3), "xx": (1, 2)}}, DataError, 'no column "xx" for gmm'),
    ({"gmm": {"y": (2, 3), "x + c": (1, 2)}}, OptionError, "one column"),
    ({"gmm": {"y": (3, 2)}}, OptionError, "rising order"),
    ({"gmm": {"y": 2}}, OptionError, "two whole numbers"),
    ({"gmm": ["y"]}, OptionError, "first and last lag"),
    ({"formula": "y ~ lag(y) + size"}, IdentificationError, '"size" never varies within a unit'),
    (
        {"formula": "y ~ lag(y) + I(size / 7)", "transform": "orthogonal"},
        IdentificationError,
        "never varies",
    ),
    (
        {"formula": "y ~ lag(y) + year", "time_effects": True},
        IdentificationError,
        '"year" is collinear',
    ),
    (
        {"formula": "y ~ lag(y) + lag(y, 2)", "gmm": {"y": (2, 2)}, "collapse": True},
        IdentificationError,
        "1 for 2",
    ),
    ({"frame": FRAME[FRAME.firm == 1]}, DataError, "one unit"),
    ({"weights": "year"}, DataError, "same in all the periods"),
    ({"covariance": Cluster("year")}, DataError, "same in all the periods"),
    ({"covariance": jaxgmm.Homoskedastic()}, OptionError, "classical errors"),
    ({"equations": {"c": "level"}}, OptionError, "needs system=True"),
    ({"equations": {"cc": "level"}, "system": True}, OptionError, "no standard instrument"),
    ({"vcov": "misspecified"}, OptionError, "follow each unit"),
    ({"equations": {"lag(y)": "difference"}, "system": True}, OptionError, "no key of gmm"),
    ({"h": 4}, OptionError, "1, 2 or 3"),
    ({"colapse": True}, OptionError, 'Did you mean "collapse"'),
    ({"frame": FRAME.assign(year=FRAME.year + 100 * FRAME.firm)}, OptionError, "past the limit"),
]


@pytest.mark.parametrize(("given", "error", "words"), BAD)
def test_bad_input_is_refused_with_its_cause(given, error, words):
    with pytest.raises(error, match=words):
        fit(**{"frame": FRAME, **given})


def test_an_ar_test_with_too_few_periods_is_refused_and_the_table_says_so():
    found = fit(panel(n_periods=4))
    assert "AR(2) test: unavailable" in str(found)
    with pytest.raises(DataError, match="no unit has two differences"):
        found.ar_test(2)


def test_memory_grows_with_the_units_and_not_with_their_square():
    def peak(n_units):
        frame = panel(n_units, gaps=False)
        tracemalloc.start()
        fit(frame, system=True, time_effects=True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    fit(FRAME)
    assert peak(16_000) < 4.4 * peak(4000)


def test_the_example_prints_arellano_and_bonds_table(capsys):
    columns = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "employment.py"))[
        "columns"
    ]
    # The coefficients on lagged employment and the wage, and their errors, in Table 4.
    printed = {"(a1)": [[0.686, 0.145], [-0.608, 0.178]], "(a2)": [[0.629, 0.090], [-0.526, 0.054]]}
    for title, expected in printed.items():
        table = columns[title].to_frame().loc[["lag(n)", "w"], ["estimate", "std_error"]]
        assert_allclose(table, expected, atol=5e-4)
    assert "140 units, 611 observations, 41 instruments" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "gmm"),
    [
        ("log(big) ~ lag(log(big)) + c", {"big": (1, None)}),
        ("log(big) ~ log(lag(big)) + c", {"x": (1, 2)}),
        ("y ~ lag(y) + c", {"lag(y)": (0, None)}),
        ("np.log(big) ~ big.shift() + c", {"log(big)": (1, 3)}),
        ("y ~ [x ~ lag(y, 1)]", {}),
        ("y ~ lag(y):c", {}),
    ],
)
def test_a_lag_that_cannot_be_valid_is_seen_however_it_is_written(formula, gmm):
    with pytest.raises(OptionError, match="correlated with the error"):
        fit(FRAME.assign(big=np.exp(FRAME.y / 5)), formula, gmm)


def test_where_the_zero_of_a_variable_lies_changes_nothing():
    def slopes(frame):
        formula = "y ~ lag(y) + x + t + I(t**2) + [0 ~ z]"
        where = {"z": "level", "I(t**2)": "both"}
        found = fit(frame, formula, system=True, equations=where)
        return *found.to_frame().loc[
            ["lag(y)", "x"], ["estimate", "std_error"]
        ].stack(), found.j_test.df

    far, near = FRAME.assign(t=FRAME.year, z=FRAME.z + 3e6), FRAME.assign(t=FRAME.year - 2003)
    assert_allclose(slopes(far), slopes(near), rtol=1e-6)


def test_a_period_or_a_regressor_that_few_units_have_gives_a_warning():
    frame = panel(gaps=False)
    with pytest.warns(InferenceWarning, match="behind the effect of year 2006"):
        fit(frame[(frame.year < 2006) | (frame.firm < 3)], time_effects=True, collapse=True)
    with pytest.warns(InferenceWarning, match='behind "treated"'):
        fit(
            frame.assign(treated=(frame.firm < 2) & (frame.year > 2003)), "y ~ lag(y) + x + treated"
        )


def test_a_long_run_constraint_fits_with_time_effects_and_a_period_that_nobody_has():
    frame = panel(n_periods=10).query("year != 2004")
    ratio, linear = (
        fit(frame, time_effects=True, constraint=h).to_frame().estimate
        for h in (lambda b: b["x"] / (1 - b["lag(y)"]) - 2, lambda b: b["x"] + 2 * b["lag(y)"] - 2)
    )
    assert_allclose(ratio, linear, rtol=1e-6)


def test_hausman_compares_panels_of_the_same_units_and_no_others():
    frame = panel(gaps=False)
    assert 0 < fit(frame, system=True).hausman(fit(frame)).df <= 3
    with pytest.raises(DataError, match="the same units"):
        fit(frame[frame.firm < 75]).hausman(fit(frame[frame.firm >= 75]))


def test_a_variable_named_levels_is_tested_apart_from_the_level_equation():
    usual = fit(FRAME, system=True).difference_in_hansen().to_frame()
    frame, gmm = FRAME.rename(columns={"x": "levels"}), {"y": GMM["y"], "levels": GMM["x"]}
    renamed = fit(frame, "y ~ lag(y) + levels + c", gmm, system=True).difference_in_hansen()
    assert_allclose(renamed.to_frame(), usual)
