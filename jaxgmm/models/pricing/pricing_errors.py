"""The table of each asset's pricing error, which `plot.returns` reads too."""

from collections.abc import Sequence

import numpy as np

from jaxgmm.inference.distributions import two_sided_pvalues
from jaxgmm.report.table import Figures, Table


def errors_table(
    assets: Sequence[str],
    *,
    mean: np.ndarray,
    predicted: np.ndarray,
    errors: np.ndarray,
    std_errors: np.ndarray,
    tested: np.ndarray,
    foot: Sequence[str],
) -> Figures:
    """z is `tested` over its standard error. An asset that is priced exactly has none."""
    ratios = tested / np.where(std_errors > 0, std_errors, np.nan)
    columns = {
        "mean_return": mean,
        "predicted_return": predicted,
        "error": errors,
        "std_error": std_errors,
        "z": ratios,
        "pvalue": two_sided_pvalues(ratios),
    }
    return Figures(Table(assets, columns, ["Pricing errors"], foot))
