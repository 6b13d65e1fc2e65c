"""`GMM`, the entry point: a model and its options, with the methods that estimate it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from jax import Array

from jaxgmm import storage
from jaxgmm.checks import known_options, probability
from jaxgmm.data import reader
from jaxgmm.data.rows import Selection
from jaxgmm.engine.batch_model import BatchModel
from jaxgmm.engine.status import Status
from jaxgmm.errors import DataError
from jaxgmm.problem import assembly, covariances, sample_means, several_samples, time_order
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.calibration import with_fixed
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.options import LongFit, Options
from jaxgmm.problem.starts import other_starts
from jaxgmm.replication.monitor import monitoring
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.several_samples import SamplesFit
from jaxgmm.tracing import flags
from jaxgmm.tracing.compilation import Bounded, without_deadlock

if TYPE_CHECKING:
    from jaxgmm.replication.simulation import Simulation
    from jaxgmm.results.batch import Batch
    from jaxgmm.results.study import PowerCurve, Study


_ROBUST = covariances.Robust()


class ArrayFit(NamedTuple):
    """The result of `GMM.estimate`, as JAX arrays.

    A fit that failed has NaN for its standard errors and J.

    Attributes
    ----------
    params : array or dict
        The estimates, shaped like the start.
    std_errors : array or dict
        Their standard errors, in the same shape.
    j_stat : array
        The J statistic.
    converged : array
        Whether the fit converged.
    status : array
        How the fit ended, as a number of `Status`.
    """

    params: Any
    std_errors: Any
    j_stat: Array
    converged: Array
    status: Array

    def __reduce_ex__(self, protocol: Any) -> Any:
        return storage.reduce(self, protocol)


@Bounded
@without_deadlock
def _estimate(model: BatchModel, columns: list[Any], start: Array) -> tuple[Array, ...]:
    estimate = model.estimate(columns, start)[2]
    return estimate.solution.params, estimate.std_errors, estimate.j_stat, estimate.status


def _one_data_set(options: Options, data: Any, layout: Layout) -> tuple[Any, ...]:
    """The model, the moments and the arrays of one sample of `estimate`."""
    model, bound = assembly.build_batch_model(options, columns := reader.read(data), layout)
    if (in_order := time_order.for_batch(options, model, columns, "estimate")) is None:
        raise DataError(
            "The dates of the index have gaps or units, or would part the rows from their "
            "cluster labels, and estimate takes one series of consecutive rows. Call fit."
        )
    return model, bound, assembly.batch_columns(model, in_order)


class GMM:
    """A model E[g(w, b)] = 0, and how to estimate it (Hansen, 1982).

    Parameters
    ----------
    g : callable or dict
        The moments of one observation `w` at the parameters `b`, written with `jax.numpy`. It
        returns an array of any shape, or a dict, which names the moments. A dict of such
        functions has one for each of several independent samples. `covariance`, `weight` and
        `whole_sample` are then one value for all, or a dict by sample.
    method : str, default "two-step"
        "one-step", "two-step", "iterated", "cue" (continuously updated: Hansen, Heaton and Yaron,
        1996), "el" (empirical likelihood: Qin and Lawless, 1994) or "et" (exponential tilting:
        Kitamura and Stutzer, 1997).
    covariance : Robust, Cluster, Homoskedastic, HAC, EWC or DriscollKraay, default Robust()
        How Ω, the covariance of the moments, is estimated.
    weight : array or callable, optional
        The first step's weight, a matrix or a function of the whole data. By default the identity,
        or I ⊗ (Z'Z/n)⁻¹ for `instrumented` moments.
    vcov : str, default "sandwich"
        The standard errors: "sandwich", "efficient", "unadjusted", "windmeijer" (Windmeijer, 2005)
        or "misspecified" (Hall and Inoue, 2003; Hansen and Lee, 2021).
    bounds : dict, optional
        Limits on the parameters, as `{"name": (low, high)}` with None for an open side.
    constraint : dict or callable, optional
        A hypothesis to impose: `{"name": value}`, or a function h with h(b) = 0.
    solver : callable or optax optimiser, optional
        `solver(residuals, start, lower, upper)` returns a point that makes the sum of squares of
        `residuals(b)` small, all as flat NumPy arrays. The built-in solver finishes from there.
    whole_sample : bool, default False
        If True, `g(data, b)` takes all the rows and returns shape (n, l).
    drop_redundant : bool, default False
        If True, a constant moment, or one that earlier moments explain, gets no weight and no
        degree of freedom. One that still bears on b is imposed.
    small_sample : bool, default False
        If True, scale the covariance by n/(n - k) or its cluster form, and use t and F references.
    black_box : bool, default False
        If True, `g(data, b)` is any Python. It takes all the rows as NumPy arrays and returns shape
        (n, l), and its derivatives are finite differences.
    smooth : bool, default True
        If False, g may jump in b, as indicators, quantiles and choices on a grid do. It is then
        smoothed, after Brown and Wang (2005).

    Examples
    --------
    >>> import numpy as np, jaxgmm
    >>> x = np.array([1.0, 2.0, 3.0, 6.0])
    >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(x, start={"mean": 0.0})
    >>> print(round(fit.params["mean"], 6))
    3.0
    """

    @known_options
    def __init__(
        self,
        g: Callable[[Any, Any], Any] | Mapping[str, Callable[[Any, Any], Any]],
        *,
        method: str = "two-step",
        covariance: covariances.Choice | Mapping[str, covariances.Choice] = _ROBUST,
        weight: Any = None,
        vcov: str = "sandwich",
        bounds: Mapping[Any, Any] | None = None,
        constraint: Any = None,
        solver: Any = None,
        whole_sample: bool | Mapping[str, bool] = False,
        drop_redundant: bool = False,
        small_sample: bool = False,
        black_box: bool = False,
        smooth: bool = True,
    ) -> None:
        kind: Any = several_samples.JointOptions if isinstance(g, Mapping) else Options
        self._options: Options = kind(
            g=g,
            method=method,
            covariance=covariance,
            weight=getattr(g, "first_weight", None) if weight is None else weight,
            vcov=vcov,
            bounds=bounds,
            constraint=constraint,
            solver=solver,
            whole_sample=whole_sample,
            drop_redundant=drop_redundant,
            small_sample=small_sample,
            black_box=black_box,
            smooth=smooth,
        )

    @known_options
    def fit(
        self,
        data: Any,
        start: Any,
        *,
        missing: Any = "raise",
        weights: Any = None,
        starts: Any = None,
        time: Any = None,
        unit: Any = None,
        fixed: Any = None,
        fixed_cov: Any = None,
        verbose: bool | None = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> Fit:
        """Estimate the model on one data set.

        Parameters
        ----------
        data : table, array or dict
            A pandas, polars or Arrow table, an array, or a dict of arrays. For several samples, a
            dict of those by name. `missing`, `weights`, `time` and `unit` may then be such dicts.
        start : list, array or dict
            Start values: a list, an array, or a dict of scalars and arrays.
        missing : {"raise", "drop", "pairwise", "keep"}, default "raise"
            "drop" leaves out rows that lack a value which the moments read. "pairwise" takes each
            moment over the rows that have what it reads. "keep" hands NaN to `g`.
        weights : str or array, optional
            Sampling weights: a column name, or one number for each row.
        starts : list or int, optional
            More starts, as a list, or a count of starts in all to spread around the first.
        time : str or array, optional
            The column or level of the index that holds the dates. Lags, HAC and blocks then follow
            them, whatever the order of the rows.
        unit : str or array, optional
            The column or level of the index that holds the units of a panel. Lags, HAC and blocks
            stay within each.
        fixed : dict, optional
            Calibrated values, as `{"R": 1.03}`. The model's `b` holds them, and `params` does not.
        fixed_cov : array, DataFrame or dict, optional
            Their covariance from other data, or `{"name": variance}` for some of them. It enters Ω,
            and so the weight, the standard errors and J (Gourinchas and Parker, 2002).
        verbose : bool, optional
            If True, print each iteration. By default a fit that runs long shows its progress on a
            terminal or in a notebook, and if False it does not.
        executor : Executor, optional
            A Dask `Client` or a `concurrent.futures` executor, on which a black box is evaluated at
            several points side by side.
        checkpoint : str or path, optional
            A folder that keeps finished evaluations, so that the same call resumes.

        Returns
        -------
        Fit
            The estimates and their standard errors, with the tests and the bootstrap as methods.

        Examples
        --------
        >>> import jaxgmm
        >>> model = jaxgmm.GMM(lambda w, b: w["x"] - b["mean"])
        >>> fit = model.fit({"x": [1.0, 2.0, float("nan"), 6.0]}, {"mean": 0.0}, missing="drop")
        >>> print(round(fit.params["mean"], 6), fit.n_obs)
        3.0 3
        """
        selection = Selection(missing, weights, time, unit)
        start = with_fixed(start, fixed, fixed_cov)
        problem = self._problem(data, start, selection, LongFit(verbose, executor, checkpoint))
        others = other_starts(problem, starts)
        with monitoring(problem):  # the checks on the result evaluate a black box too
            return (SamplesFit if problem.sample.is_joint else Fit)(problem, solve(problem, others))

    def _problem(self, data: Any, start: Any, rows: Selection, long_fit: LongFit) -> Problem:
        """The model on this data set. A black box that resumes first runs at its newest point."""
        resumed = None
        if long_fit.checkpoint is not None and self._options.black_box:
            from jaxgmm.replication.evaluations import last_point

            resumed = last_point(long_fit.checkpoint)
        return several_samples.build(self._options, data, start, rows, long_fit, resumed)

    def estimate(self, data: Any, start: Any) -> ArrayFit:
        """Estimate as a pure JAX function, for use under `jit`, `vmap`, `grad` and `jacfwd`.

        Values never raise. Check `converged`: a failed fit has NaN standard errors and J.
        Derivatives in the data come from the implicit function theorem.

        Parameters
        ----------
        data : table, array or dict
            One data set, whose arrays may be traced.
        start : list, array or dict
            Start values, which give the parameters their shapes and names.

        Returns
        -------
        ArrayFit
            The estimates, their standard errors, J and the status, as JAX arrays.
        """
        layout, flat = read_start(start, finite=False)
        model, arrays = cast(
            Any, several_samples.for_batch(self._options, data, layout, _one_data_set)
        )
        with flags.for_own_code():
            params, std_errors, j_stat, status = _estimate(model, arrays, flat)
            if not sample_means.check_arrays(model, arrays, flat, layout.names):
                std_errors, j_stat = std_errors * float("nan"), j_stat * float("nan")
            params, std_errors = layout.unflatten(params), layout.unflatten(std_errors)
            return ArrayFit(params, std_errors, j_stat, status == Status.CONVERGED, status)

    @known_options
    def fit_many(
        self, datasets: Any, start: Any, *, starts: Any = None, batch_size: int | None = None
    ) -> "Batch":
        """Estimate the model on many data sets of one shape, on every core or device.

        Parameters
        ----------
        datasets : array, dict or list
            An array or a dict of arrays with the data sets on a leading axis, or a list of data
            sets. One that fails gets its own status and harms no other.
        start : list, array or dict
            The start values of every fit.
        starts : list or int, optional
            More starts for every fit, as in `fit`.
        batch_size : int, optional
            How many fits run side by side. By default it suits the device.

        Returns
        -------
        Batch
            The estimates, standard errors, J and status of each fit.
        """
        from jaxgmm.results.batch import Batch

        return Batch._of_data(self._options, datasets, start, starts, batch_size)

    @known_options
    def monte_carlo(
        self,
        simulate: Callable[[Any, Any], Any],
        truth: Any,
        *,
        replications: int,
        seed: int,
        start: Any = None,
        starts: Any = None,
        statistics: Callable[[Any], Any] | None = None,
        batch_size: int | None = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> "Study":
        """Estimate the model on simulated data sets.

        Parameters
        ----------
        simulate : callable
            A JAX function `simulate(key, b)` that returns one data set. For a black box it is any
            Python, and its key is a NumPy `Generator`.
        truth : list, array or dict
            The `b` that `simulate` receives. It may hold more values than `start`.
        replications : int
            The number of data sets.
        seed : int
            Data set i depends on this and on i alone, so that studies of several models with one
            seed run on the same draws.
        start : list, array or dict, optional
            The start values of every fit. By default the truth.
        starts : list or int, optional
            More starts for every fit, as in `fit`.
        statistics : callable, optional
            A function of one replication's fit that returns a dict of numbers, arrays and tests,
            such as `lambda fit: {"S": fit.s_test({"gamma": 2})}`.
        batch_size : int, optional
            How many fits run side by side. By default it suits the device.
        executor : Executor, optional
            A Dask `Client` or a `concurrent.futures` executor to run on.
        checkpoint : str or path, optional
            A folder that keeps finished replications, so that the same call resumes.

        Returns
        -------
        Study
            Each replication's results. It prints the bias, RMSE, coverage and rejection rates.

        Examples
        --------
        >>> import jax, jaxgmm
        >>> simulate = lambda key, b: b[0] + jax.random.normal(key, (100,))
        >>> model = jaxgmm.GMM(lambda w, b: w - b[0])
        >>> study = model.monte_carlo(simulate, [2.0], replications=1000, seed=0)  # doctest: +SKIP
        """
        from jaxgmm.results.study import Study

        simulation = self._simulation(simulate, truth, start, statistics, seed, starts)
        how = (replications, batch_size, executor, checkpoint)
        return Study._of_simulation(simulation, simulation.truth, *how)

    @known_options
    def power_curve(
        self,
        simulate: Callable[[Any, Any], Any],
        truth: Any,
        over: Mapping[Any, Any],
        *,
        replications: int,
        seed: int,
        start: Any = None,
        starts: Any = None,
        statistics: Callable[[Any], Any] | None = None,
        level: float = 0.95,
        batch_size: int | None = None,
        executor: Any = None,
    ) -> "PowerCurve":
        """Rejection rates of J and of the tests in `statistics` as one true value moves.

        It runs `monte_carlo` for each value, on the same random numbers and with one compiled
        program.

        Parameters
        ----------
        simulate : callable
            `simulate(key, b)` returns one data set, as in `monte_carlo`.
        truth : list, array or dict
            The `b` that `simulate` receives, but for the value that moves.
        over : dict
            `{"name": values}`, for the one true value that moves.
        replications : int
            The number of data sets at each value.
        seed : int
            The seed of the random numbers.
        start : list, array or dict, optional
            The start values of every fit. By default the truth.
        starts : list or int, optional
            More starts for every fit, as in `fit`.
        statistics : callable, optional
            A function of one replication's fit that returns a dict of tests.
        level : float, default 0.95
            Tests reject at one less than this.
        batch_size : int, optional
            How many fits run side by side. By default it suits the device.
        executor : Executor, optional
            A Dask `Client` or a `concurrent.futures` executor to run on.

        Returns
        -------
        PowerCurve
            The rejection rates, and the `Study` at each value.
        """
        from jaxgmm.results.study import PowerCurve, Study

        simulation = self._simulation(simulate, truth, start, statistics, seed, starts)
        level = probability("level", level)
        name, values, truths = simulation.settings(over)
        how = (replications, batch_size, executor, None)
        studies = [
            Study._of_simulation(simulation, setting, *how, name=f"curve.studies[{j}]")
            for j, setting in enumerate(truths)
        ]
        return PowerCurve(name, values, studies, level)

    def _simulation(self, *design: Any) -> "Simulation":
        from jaxgmm.replication.black_box_simulation import BlackBoxSimulation
        from jaxgmm.replication.simulation import Simulation

        kind = BlackBoxSimulation if self._options.in_python else Simulation
        return kind(self._options, *design)
