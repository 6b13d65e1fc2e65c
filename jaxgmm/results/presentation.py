"""What a user may choose for a table of several results: its rows, their labels and its notes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxgmm import checks
from jaxgmm.errors import OptionError, suggestion
from jaxgmm.report import maths
from jaxgmm.report.cells import visible
from jaxgmm.report.side_by_side import FACTS, Column, Comparison

# A reader must see that some fits failed, whatever rows are chosen.
_WARNINGS = ("converged", "n_failed")


class Presentation:
    """The choices, checked against the panels of one table. A panel has its columns by title."""

    def __init__(
        self, panels: Mapping[str, Mapping[str, Column]], rows: Any, labels: Any, notes: Any
    ) -> None:
        columns = [column for panel in panels.values() for column in panel.values()]
        titles = list(dict.fromkeys(title for panel in panels.values() for title in panel))
        self._of_studies = "replications" in columns[0].facts
        # Each word that names rows, with those rows.
        figures: dict[str, list[str]] = {}
        for row in dict.fromkeys(row for column in columns for row in column.figures):
            for word in row, *self._parts(row):
                figures.setdefault(word, []).append(row)
        # A parameter called "n" takes that word, and leaves "n_obs" for the number of rows.
        keys = dict.fromkeys(key for column in columns for key in column.facts)
        facts = {word: key for key in keys for word in (FACTS[key], key) if word not in figures}

        words = _words("rows", rows, empty=False) or []
        _check_known("rows", words, [*figures, *facts])
        self._figures = list(dict.fromkeys(row for w in words for row in figures.get(w, [])))
        self._facts = list(dict.fromkeys(facts[word] for word in words if word in facts))

        self._labels = _labels(labels)
        _check_known("labels", self._labels, [*figures, *facts, *titles, *filter(None, panels)])
        self._fact_labels = {facts[w]: text for w, text in self._labels.items() if w in facts}
        for named in titles, list(panels):
            if len({self.title(name) for name in named}) < len({visible(name) for name in named}):
                raise OptionError("labels gives two titles the same text. Give each its own.")
        self._notes = _words("notes", notes, empty=True)

    def title(self, name: str) -> str:
        """A title as the table shows it, and as its notes must."""
        return self._labels.get(name, visible(name))

    def notes(self, needed: Sequence[str], methods: Sequence[str]) -> list[str]:
        """The lines that a reader needs, then the user's own or else those on the methods."""
        if self._notes is None:
            return [*needed, *methods]
        # Beside a formula, a new line is more likely the first letter of \nu.
        lines = ([note] if "$" in note else note.splitlines() for note in self._notes)
        return [*needed, *(maths.marked(line) for note in lines for line in note)]

    def comparison(
        self,
        columns: Mapping[str, Column],
        parts: tuple[str, str],
        digits: int,
        decimals: int | None,
        notes: Sequence[str] = (),
    ) -> Comparison:
        """One panel, with the chosen rows under their labels."""
        there = dict.fromkeys(row for column in columns.values() for row in column.figures)
        rows = [row for row in self._figures or there if row in there]
        chosen = {
            title: Column({row: each.figures.get(row) for row in rows}, self._kept(columns, title))
            for title, each in columns.items()
        }
        labels = {row: self._row(row) for row in rows}
        titles = {title: self.title(title) for title in columns}
        if decimals is not None:
            decimals = checks.whole_number("decimals", decimals, least=0)
        texts = labels, self._fact_labels, titles, notes
        return Comparison(chosen, parts, [], digits, *texts, decimals)

    def _kept(self, columns: Mapping[str, Column], title: str) -> Mapping[str, Any]:
        """The facts to show under one column: the chosen ones, and any sign of a failure."""
        facts = columns[title].facts
        if not self._facts:
            return facts
        failed = any(
            each.facts.get("n_failed") or not each.facts.get("converged", True)
            for each in columns.values()
        )
        keys = [*self._facts, *_WARNINGS] if failed else self._facts
        return {key: facts[key] for key in keys if key in facts}

    def _row(self, row: str) -> str:
        if row in self._labels:
            return self._labels[row]
        return ": ".join(map(self.title, self._parts(row)))

    def _parts(self, row: str) -> list[str]:
        """The words that select a row: both parts of a study's "gamma: bias", or a fit's name."""
        return row.rsplit(": ", 1) if self._of_studies else [row]


def _words(option: str, given: Any, empty: bool) -> list[str] | None:
    """A text or several, as a list."""
    if given is None:
        return None
    words = [given] if isinstance(given, str) else given
    if isinstance(words, Iterable) and not isinstance(words, Mapping | set | frozenset):
        words = list(words)
        if (words or empty) and all(isinstance(word, str) for word in words):
            return words
    wanted = "a text or a list of texts" if empty else "a list of one or more names"
    raise OptionError(f"{option} must be {wanted}, not {given!r}.")


def _labels(given: Any) -> dict[str, str]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values())):
        raise OptionError(
            r'labels must be a dict from names to texts, as {"gamma": r"$\gamma$"} is, '
            f"not {given!r}."
        )
    return {str(name): maths.marked(text) for name, text in given.items()}


def _check_known(option: str, words: Iterable[str], known: Sequence[str]) -> None:
    for word in words:
        if word not in known:
            advice = suggestion(word, list(dict.fromkeys(known)))
            raise OptionError(f'{option} names "{word}", which the table does not have. {advice}')
