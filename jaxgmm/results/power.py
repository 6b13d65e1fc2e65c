"""The local power of a test, and the sample size that a given power needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.errors import OptionError, listed
from jaxgmm.inference import distributions
from jaxgmm.report.table import Report, Table


@dataclass(frozen=True, repr=False, eq=False)
class LocalPower(Report):
    """The result of `Fit.local_power`.

    Attributes
    ----------
    names : tuple of str
        The rows of the hypothesis, of which there are `df`.
    departures : array
        The alternatives, shape (alternatives, df).
    noncentrality : float or array
        A number for one alternative, and an array for a list of them.
    power : float or array
        The chance of rejecting, shaped like `noncentrality`.
    size : float
        The chance of rejecting a true null.
    n_obs : int or None
        The size of the sample that these hold for. Minimum distance has none.
    """

    names: tuple[str, ...]
    departures: np.ndarray
    noncentrality: Any
    power: Any
    size: float
    n_obs: int | None

    @property
    def df(self) -> int:
        """The degrees of freedom of the test."""
        return len(self.names)

    @checks.known_options
    def sample_size(self, power: float = 0.8) -> Any:
        """The least number of rows at which the χ² test has a given power.

        Parameters
        ----------
        power : float, default 0.8
            The chance of rejecting that is wanted, above the size of the test.

        Returns
        -------
        int or array
            The number of rows for each alternative.
        """
        if not self.size < checks.probability("power", power):
            raise OptionError(f"power must be above the size of the test, {self.size:g}.")
        if self.n_obs is None:
            raise OptionError("A minimum-distance fit has no sample size. Use a fit on rows.")
        needed = distributions.noncentrality_for(power, self.df, self.size)
        with np.errstate(divide="ignore"):
            rows = np.ceil(self.n_obs * needed / np.asarray(self.noncentrality))
        if not (rows < 2.0**62).all():
            raise OptionError("No sample gives power against a departure of zero. Leave it out.")
        return rows.astype(int) if rows.ndim else int(rows)

    def _table(self) -> Table:
        labels = [f"{name} departure" for name in self.names]
        columns = dict(zip(labels, self.departures.T, strict=True))
        columns["noncentrality"] = np.atleast_1d(self.noncentrality)
        columns["power"] = np.atleast_1d(self.power)
        title = f"Local power of a test of size {self.size:g} on {self.df} degree(s) of freedom"
        rows = "" if self.n_obs is None else f", n = {self.n_obs}"
        return Table(range(len(self.departures)), columns, [title + rows])


def read_departures(departure: Any, names: tuple[str, ...]) -> tuple[np.ndarray, bool]:
    """The departures (alternatives, q), and whether they were given as one alternative."""
    try:
        values = np.array(departure, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    single = values.ndim == 0 or (values.ndim == 1 and len(names) > 1)
    if values.ndim < 2:
        values = values.reshape((1, -1) if single else (-1, 1))
    if values.shape[1:] != (len(names),) or not values.size or not np.isfinite(values).all():
        raise OptionError(
            f"departure must hold a finite number for each of {listed(names)}, or be a list of "
            f"such alternatives, not {departure!r}."
        )
    return values, single
