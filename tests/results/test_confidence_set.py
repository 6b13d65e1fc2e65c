import numpy as np

from jaxgmm.results.confidence_set import ConfidenceSet


def test_a_piece_of_failed_points_is_marked_and_does_not_ask_for_a_wider_grid():
    pvalues = np.array([np.nan, np.nan, 0.01, 0.5, 0.01])
    found = ConfidenceSet(("gamma",), (np.arange(5.0),), pvalues, 0.95, "S")
    assert list(found.summary().to_frame()["failed points"]) == ["2 of 2", "0 of 1"]
    assert "only at points where the test failed" in str(found)
    assert "Widen" not in str(found)
