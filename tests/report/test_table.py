import copy
import pickle
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.report.cells import format_cell, format_pvalue
from jaxgmm.report.table import Report, Summary, Table

NAMES = [
    *(f"a{sign}b" for sign in "_&%<>|$#{}~^*[]\\"),
    *("*a*", "_a_", "[1]", "[a](b)", "<b>x</b>", "&amp;", "$x$", "a\\|b", "a\\", "`a`", "~~a~~"),
    *("\\end{tabular}", "a--b", "two\nlines", "β₁"),
]
SHOWN = [name.replace("\n", "\\n") for name in NAMES]
NOTES = ["# a", "- a", "1. a", "> a", "[1] a", "* a", *SHOWN]
ODD = Summary(Table(NAMES, {"a|b & $c$": range(len(NAMES))}, ["<i>head</i>"], NOTES))


class Page(HTMLParser):
    """The rows and paragraphs that a browser would show, and the tags around them."""

    def __init__(self, html):
        super().__init__()
        self.rows, self.notes, self.tags, self.into = [], [], set(), None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th", "p", "br"):
            self.into = self.rows[-1] if tag in ("td", "th") else self.notes
            self.into.append("")

    def handle_endtag(self, tag):
        self.into = None

    def handle_data(self, data):
        if self.into is not None:
            self.into[-1] += data


def assert_shows_odd_names_as_text(html):
    page = Page(html)
    assert page.rows == [["", "a|b & $c$"], *([name, str(i)] for i, name in enumerate(SHOWN))]
    assert page.notes == ["<i>head</i>", *NOTES]
    assert page.tags <= {"div", "p", "br", "table", "thead", "tbody", "tr", "th", "td", "span"}


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.42942712, "0.42943"),
        (-1234.5678, "-1234.6"),
        (1234567.8, "1234568"),
        (0.000123456, "0.00012346"),
        (9.99999, "10.000"),
        (1.23456e-9, "1.2346e-09"),
        (-3e12, "-3.0000e+12"),
        (-0.0, "0"),
        (np.nan, "NaN"),
        (-np.inf, "-inf"),
        (np.int32(12345678), "12345678"),
        (np.float32(0.5), "0.50000"),
        (np.True_, "yes"),
        (None, ""),
    ],
)
def test_digits_suit_the_size_of_the_number(value, text):
    assert format_cell(value) == text


def test_jax_arrays_are_shown_as_numbers():
    assert format_cell(jnp.asarray(0.25)) == "0.25000"


def test_a_tight_interval_gets_the_digits_that_tell_its_ends_apart():
    columns = {"estimate": [1.0000002], "std_error": [1e-7], "lower": [1.0], "upper": [1.0000004]}
    row = Summary(Table(["b"], columns)).splitlines()[2]
    assert row.split() == ["b", "1.00000020", "1.0000e-07", "1.00000000", "1.00000040"]


def test_a_pvalue_never_prints_as_zero():
    shown = [format_pvalue(p) for p in (0.0, 1e-300, 9.9e-5, 1e-4, 0.04996, 1.0, np.nan)]
    assert shown == ["<0.0001", "<0.0001", "<0.0001", "0.0001", "0.0500", "1.0000", "NaN"]
    assert "<0.0001" in Summary(Table(["J"], {"j_pvalue": [0.0]}))


def test_decimal_points_line_up_even_beside_wide_letters():
    rows = Summary(Table(["a", "消費", "long name"], {"x": [0.001, -1234.5, 2e-9]})).splitlines()
    assert len({row.replace("消費", "four").index(".") for row in rows[2:5]}) == 1


def test_long_notes_wrap_without_breaking_a_name():
    note = " ".join(['see "real GDP per head" and I(x - y + z),'] * 20)
    lines = Summary(Table(["I(x - y + z)"], {"x": [1]}, foot=[note])).splitlines()[4:]
    assert max(map(len, lines)) <= 100
    assert " ".join(map(str.strip, lines)) == note
    for name in '"real GDP per head"', "I(x - y + z)":
        assert sum(line.count(name) for line in lines) == 20


def test_a_table_without_rows_renders_in_every_format():
    empty = Summary(Table([], {"lower": []}, foot=["empty"]))
    for shown in empty, empty.to_markdown(), empty.to_html(), empty.to_latex():
        assert "lower" in shown
        assert "empty" in shown


def test_names_stay_on_their_own_line_in_text():
    rows = ODD.splitlines()[3 : 3 + len(NAMES)]
    assert [row.split() for row in rows] == [[name, str(i)] for i, name in enumerate(SHOWN)]


def test_names_stay_text_in_html():
    assert_shows_odd_names_as_text(ODD.to_html())


def test_names_stay_text_in_markdown():
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    assert_shows_odd_names_as_text(parser.render(ODD.to_markdown()))


def test_no_name_adds_a_cell_or_a_comment_in_latex():
    body = ODD.to_latex().partition("\\midrule\n")[2].partition("\\bottomrule")[0].splitlines()
    assert [len(re.findall(r"(?<!\\)[&%]", row)) for row in body] == [1] * len(NAMES)


@pytest.mark.skipif(not all(map(shutil.which, ["pdflatex", "pdftotext"])), reason="needs LaTeX")
def test_latex_compiles_and_prints_the_names(tmp_path):
    numbers = Summary(Table("abcd", {"x": [-1.5e-9, np.nan, np.inf, 2], "pvalue": [0, 1, 1, 1]}))
    (tmp_path / "page.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\pdfpageheight=60cm\\textheight=50cm"
        f"\\begin{{document}}\n{ODD.to_latex()}\n\n{numbers.to_latex()}\n\\end{{document}}",
        encoding="utf-8",
    )
    for command in "pdflatex -halt-on-error page.tex", "pdftotext -layout page.pdf":
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    rows = [line.split() for line in (tmp_path / "page.txt").read_text("utf-8").splitlines()]
    # TeX draws the other signs as rules, accents or bitmaps, which cannot be read back.
    for i, name in enumerate(SHOWN):
        if not set(name) & set("_$~^`β"):
            assert [name, str(i)] in rows
    assert ["a", "−1.5000", "×", "10−9", "<0.0001"] in rows


def test_greek_letters_and_accents_become_latex_that_pdflatex_can_set():
    latex = Summary(Table(["λ₁", "β\u0302 b\u0303", "Ω ≤ χ²"], {"x": [1, 2, 3]})).to_latex()
    assert latex.isascii()
    assert "$\\lambda$${}_{1}$ & $1$" in latex
    assert "$\\hat{\\beta}$ $\\tilde{b}$ & $2$" in latex


def test_a_summary_survives_pickling_and_copying():
    for twin in pickle.loads(pickle.dumps(ODD)), copy.deepcopy(ODD):
        assert (twin, twin.to_latex()) == (ODD, ODD.to_latex())


def test_a_result_shows_one_table_in_a_terminal_a_notebook_and_a_frame():
    class Result(Report):
        def _table(self):
            return Table(["b"], {"std_error": [1 / 3]})

    assert "0.33333" in repr(Result())
    assert Page(Result()._repr_html_()).rows == [["", "std. error"], ["b", "0.33333"]]
    assert Result().to_frame().loc["b", "std_error"] == 1 / 3


def test_printing_imports_neither_pandas_nor_matplotlib():
    script = (
        "import sys, jaxgmm; from jaxgmm.report.table import Summary, Table\n"
        "jaxgmm.compare\n"
        "s = Summary(Table(['a'], {'x': [1.0]})); s.to_latex(), s.to_html(), s.to_markdown()\n"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
