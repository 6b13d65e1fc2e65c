"""A picture's words hide neither the data nor each other, and none is cut off."""

from itertools import combinations

import numpy as np
import pytest

from jaxgmm import plot
from jaxgmm.report import drawing

pyplot = pytest.importorskip("matplotlib.pyplot")
Bbox = pytest.importorskip("matplotlib.transforms").Bbox
LONG = "the elasticity of intertemporal substitution of households that hold stocks, number"


@pytest.fixture(autouse=True)
def _no_screen():
    pyplot.close("all")
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


def boxes(ax, artists):
    from matplotlib.text import Text

    ax.figure.canvas.draw()
    return [Text.get_window_extent(artist) for artist in artists]


def overlaps(found):
    return sum(a.overlaps(b) for a, b in combinations(found, 2))


def assert_is_whole_with_its_legend_clear(ax):
    ax.figure.draw_without_rendering()
    legend, page, whole = ax.get_legend().get_window_extent(), ax.figure.bbox, ax.get_tightbbox()
    assert not legend.overlaps(Bbox.intersection(ax.dataLim.transformed(ax.transData), ax.bbox))
    assert not legend.overlaps(ax.xaxis.label.get_window_extent())
    assert (whole.min >= page.min - 1).all()
    assert (whole.max <= page.max + 1).all()


@pytest.fixture
def drawings(fit, sweep):
    return [
        lambda ax: plot.criterion(fit, ["a_1", "$b$"], ax=ax),
        lambda ax: plot.confidence_set(fit, fit.confidence_set("a_1"), ax=ax),
        lambda ax: plot.moments(fit, ax=ax),
        lambda ax: plot.distribution(sweep.studies[0], "a_1", ax=ax),
        lambda ax: plot.power(sweep, ax=ax),
    ]


@pytest.mark.filterwarnings("ignore:The figure layout has changed")
@pytest.mark.parametrize("layout", ["own", None, "tight", "constrained"])
def test_legends_lie_clear_of_the_data_and_inside_the_figure(drawings, layout):
    for draw in drawings:
        ax = draw(None if layout == "own" else pyplot.subplots(layout=layout)[1])
        assert_is_whole_with_its_legend_clear(ax)
        if layout != "constrained":
            ax.figure.tight_layout()
            assert_is_whole_with_its_legend_clear(ax)


def test_axes_that_the_user_placed_stay_there(drawings):
    for draw in drawings:
        ax = pyplot.subplots(1, 2)[1][0]
        before = ax.get_position().bounds
        assert draw(ax).get_position().bounds == before


def test_a_second_drawing_on_the_same_axes_stays_in_view(sweep):
    ax = plot.distribution(sweep.studies[0], "a_1", ax=pyplot.subplots()[1])
    ax.plot([0, 1], [0, 100])
    assert ax.get_ylim()[1] >= 100


@pytest.mark.parametrize("own_figure", [False, True])
@pytest.mark.parametrize("count", [3, 30, 300])
def test_the_names_of_many_rows_do_not_overlap(count, own_figure):
    names = [f"{LONG} {j}" for j in range(count)]
    ax = drawing.labelled(None if own_figure else pyplot.subplots()[1], LONG * 2, "moment", names)
    drawing.error_bars(ax, names, np.arange(count) * 1e9, np.ones(count), LONG * 2)
    if not own_figure:
        ax.figure.tight_layout()
    assert_is_whole_with_its_legend_clear(ax)
    assert overlaps(boxes(ax, ax.get_yticklabels())) == 0
    assert " ".join(ax.get_yticklabels()[0].get_text().split()) == names[0]


def test_a_new_figure_is_tall_enough_to_name_fifty_rows():
    names = [f"asset {j}:growth_lag1" for j in range(50)]
    ax = drawing.labelled(None, "x", "moment", names)
    drawing.error_bars(ax, names, np.arange(50), np.ones(50), "interval")
    assert [label.get_text() for label in ax.get_yticklabels()] == names


def test_the_names_of_crowded_points_do_not_overlap():
    x, y = np.random.default_rng(0).normal(size=(2, 25)) ** 3
    ax = drawing.labelled(None, "x", "y")
    drawing.against_diagonal(ax, [f"asset {j}" for j in range(25)], x, y)
    assert len(ax.texts) > 20
    assert overlaps(boxes(ax, ax.texts)) == 0


def test_curves_differ_in_more_than_colour(sweep):
    lines = [line for line in plot.power(sweep).lines if str(line.get_gid()).startswith("curve")]
    assert len({line.get_marker() for line in lines}) == len(lines) == 2
    assert len({line.get_linestyle() for line in lines}) == 2
