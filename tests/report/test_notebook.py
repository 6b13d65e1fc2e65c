"""What a real notebook's kernel sends to the page."""

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

CELLS = [
    """
import numpy as np, jaxgmm
from jaxgmm.replication import monitor
monitor._QUIET_SECONDS = 0
fit = jaxgmm.GMM(lambda w, b: w - b["<m>"], black_box=True).fit(np.arange(9.0), {"<m>": 0})
""",
    "fit",
    "fit.bootstrap(20, seed=0);",
]


@pytest.mark.slow
def test_a_result_is_a_table_and_a_long_run_shows_its_progress(tmp_path):
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    nbclient.execute(book, cwd=str(tmp_path), timeout=300)
    fitting, table, drawing = (cell.outputs for cell in book.cells)
    assert "evaluations" in "".join(output.text for output in fitting)
    assert "&lt;m&gt;</th>" in table[0].data["text/html"]
    assert "/20 [" in "".join(output.text for output in drawing)
