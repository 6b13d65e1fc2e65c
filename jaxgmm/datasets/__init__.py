"""Data that ship with the package."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["us_consumption"]


def us_consumption() -> "pd.DataFrame":
    """US consumption growth and the real Treasury bill return, 1959Q2 to 2009Q3.

    Derived from `realcons`, `pop`, `tbilrate` and `cpi` in statsmodels' `macrodata`, which Skipper
    Seabold compiled in December 2009 from FRED (Federal Reserve Bank of St. Louis). The data are in
    the public domain.

    Returns
    -------
    pandas.DataFrame
        Four columns on a quarterly index. `growth` is the gross growth of real consumption per head
        since the quarter before. `tbill` is the gross real return on a three-month bill bought the
        quarter before, which is (1 + that quarter's annual rate in percent / 400) over gross CPI
        inflation. `growth_lag` and `tbill_lag` are the same a quarter earlier, missing in the first
        row.

    Examples
    --------
    >>> import jaxgmm
    >>> jaxgmm.datasets.us_consumption().shape
    (202, 4)
    """
    import pandas as pd

    with files(__package__).joinpath("us_consumption.csv").open() as file:
        frame = pd.read_csv(file, index_col="quarter")
    frame.index = pd.PeriodIndex(frame.index, freq="Q")
    return frame.assign(growth_lag=frame["growth"].shift(), tbill_lag=frame["tbill"].shift())
