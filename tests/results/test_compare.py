import copy
import pickle

import numpy as np
import pytest

import jaxgmm
from jaxgmm.problem.layout import Layout


def row(table, label, below=0):
    """The cells of a row of the Markdown, or of one so far below it."""
    rows = [line.split("|")[1:-1] for line in table.to_markdown().splitlines() if "|" in line]
    rows = [[cell.strip() for cell in cells] for cells in rows]
    return rows[[cells[0] for cells in rows].index(label) + below][1:]


def formats(table):
    return [" ".join(t.split()) for t in (table, table.to_markdown(), table.to_html())]


def test_a_column_shows_the_estimate_its_error_n_and_j(fit):
    table = jaxgmm.compare([fit])
    assert row(table, "") == ["(1)"]
    assert row(table, r"a\_1") == [f"{fit.params['a_1']:#.4g}"]
    assert row(table, r"a\_1", 1) == [f"({fit.std_errors['a_1']:#.4g})"]
    assert row(table, "n") == ["80"]
    assert row(table, "J") == [f"{fit.j_test.statistic:#.4g}"]
    assert row(table, "J p-value") == [f"{fit.j_test.pvalue:.4f}"]
    assert "Converged" not in table
    assert row(jaxgmm.compare([fit], digits=2), "J") == [f"{fit.j_test.statistic:#.2g}"]


def test_rows_are_matched_by_name_and_the_frame_is_unrounded(fit):
    renamed = copy.copy(fit)
    renamed._layout = Layout.of({"n": 0.0, "a_1": 0.0})
    table = jaxgmm.compare({"first": fit, 2: renamed})
    frame = table.to_frame()
    assert list(frame.columns) == ["first", "2"]
    assert list(frame.loc["a_1", "estimate"]) == list(fit.params.values())
    np.testing.assert_equal(list(frame.loc["n", "std_error"]), [np.nan, fit.std_errors["a_1"]])
    assert list(frame.loc["", "n_obs"]) == [80, 80]
    assert row(table, r"\$b\$")[1] == ""


def test_a_fit_that_did_not_converge_is_marked_in_every_format(fit, failed):
    table = jaxgmm.compare({"good": fit, "bad": failed})
    assert [cell[-1] == "‡" for cell in row(table, r"a\_1")] == [False, True]
    assert row(table, r"a\_1", 1)[1] == "(NaN)"
    assert row(table, "J")[1] == row(table, "J p-value")[1] == ""  # it is exactly identified
    for shown in formats(table):
        assert shown.count("‡") == 3
        assert "NOT CONVERGED: bad" in shown
    assert table.to_latex().count(r"\ddagger") == 3
    assert list(table.to_frame().loc["", "converged"]) == [1, 0]


def test_an_active_bound_is_marked_in_every_format(fit, at_bound):
    table = jaxgmm.compare([fit, at_bound])
    for shown in formats(table):
        assert "0.5000†" in shown
        assert shown.count("†") == 2
    assert r"$0.5000\rlap{${}^\dagger$}$" in table.to_latex()
    assert list(table.to_frame().loc["a_1", "at_bound"]) == [0, 1]


def test_conventions_name_their_columns_only_where_they_differ(fit):
    other = copy.copy(fit)
    other._notes = fit._notes | {"Method": "cue", "Weights": "sampling"}
    lines = jaxgmm.compare({"a": fit, "b": other, "c": fit}).splitlines()
    expected = {"Method: two-step for a, c; cue for b", "Weights: sampling for b"}
    assert {"First weight: identity", *expected} <= set(lines)


def test_pickled_fits_compare_and_the_table_pickles(fit):
    table = pickle.loads(pickle.dumps(jaxgmm.compare([pickle.loads(pickle.dumps(fit))])))
    assert table.to_latex() == jaxgmm.compare([fit]).to_latex()


def test_studies_show_each_figure_over_its_monte_carlo_error(sweep):
    table = jaxgmm.compare(dict(zip(("far", "null"), sweep.studies, strict=True)))
    misses = sweep.studies[0].params["a_1"] - 0.3
    bias = table.to_frame().loc["a_1: bias", "far"]
    np.testing.assert_allclose(
        bias[["value", "mc_error"]], [misses.mean(), misses.std(ddof=1) / 20]
    )
    assert row(table, "Replications") == ["400", "400"]
    assert "Truth: a_1 = 0.3, $b$ = 0 for far; a_1 = 0, $b$ = 0 for null" in table


def test_what_cannot_be_compared_is_refused(fit, sweep):
    for results, message in [
        (fit, "list of results"),
        ([], "nothing to compare"),
        ([fit, sweep.studies[0]], "Fit, Study"),
        ([fit.j_test], "TestResult"),
        ({1: fit, "1": fit}, "own title"),
    ]:
        with pytest.raises(jaxgmm.OptionError, match=message):
            jaxgmm.compare(results)
    with pytest.raises(jaxgmm.OptionError, match="digits"):
        jaxgmm.compare([fit], digits=0)
