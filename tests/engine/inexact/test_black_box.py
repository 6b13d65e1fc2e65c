"""A moment function in plain Python, beside the same one in JAX or a closed form."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgmm
from jaxgmm import GMM, InferenceWarning, MomentError, OptionError, models

X, E = np.random.default_rng(0).normal(size=(2, 400))
DATA = {"x": X, "y": 2 * np.exp(0.5 * X) + E}
START = {"level": 1.0, "rate": 0.0}


def curve(d, b, xp=np):
    error = d["y"] - b["level"] * xp.exp(b["rate"] * d["x"])
    return xp.column_stack([error, error * d["x"], error * d["x"] ** 2])


def traced(**options):
    return GMM(lambda d, b: curve(d, b, jnp), whole_sample=True, **options)


def assert_same(ours, theirs, rtol=1e-5):
    ours, theirs = (fit.to_frame()[["estimate", "std_error"]] for fit in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, rtol=rtol)


@pytest.mark.parametrize("unit", 10.0 ** np.r_[-10:0, 2, 5, 9])
def test_the_units_of_a_parameter_that_starts_at_zero_do_not_matter(unit):
    fit = GMM(lambda d, b: curve(d, b | {"rate": b["rate"] / unit}), black_box=True).fit(
        DATA, START
    )
    exact = traced().fit(DATA, START)
    assert fit.params["rate"] / unit == pytest.approx(exact.params["rate"], rel=1e-5)
    assert fit.std_errors["rate"] / unit == pytest.approx(exact.std_errors["rate"], rel=1e-5)


def test_an_estimate_next_to_zero_has_its_standard_error():
    centred = E - E.mean() + 1e-13
    fit = GMM(lambda d, b: d - b, black_box=True).fit(centred, 3.0)
    assert fit.std_errors == pytest.approx(E.std() / 20, rel=1e-6)


@pytest.mark.parametrize("truth", [0.0, 1e-12, 1e-9])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_an_exact_match_next_to_zero_has_its_standard_error(truth, start):
    fit = jaxgmm.minimum_distance(np.exp, np.exp(truth), [[0.01]], start, black_box=True)
    assert fit.std_errors == pytest.approx(0.1, rel=1e-4)


def bisected(value, tolerance):
    """The value as a bisection on (-10, 10) finds it: a staircase."""
    return np.round(value / tolerance) * tolerance


@pytest.mark.parametrize(
    "spoil",
    [
        lambda value: bisected(value, 1e-6),
        lambda value: bisected(value, 1e-9),
        lambda value: bisected(value, 1e-5),
        lambda value: value + 1e-7 * np.sin(1e10 * value),
        lambda value: float(np.float32(value)),
    ],
)
@pytest.mark.parametrize("method", ["two-step", "cue"])
def test_the_noise_of_an_inner_solver_leaves_three_digits(spoil, method):
    model = GMM(
        lambda d, b: curve(d, {k: spoil(v) for k, v in b.items()}), black_box=True, method=method
    )
    assert_same(model.fit(DATA, START), traced(method=method).fit(DATA, START), 1e-3)


def test_much_noise_is_told_with_the_way_out():
    def g(d, b):
        return curve(d, b) + 0.01 * np.sin(1e9 * b["rate"] + 1e8 * b["level"])

    with pytest.warns(jaxgmm.GMMWarning, match="tolerance"):
        GMM(g, black_box=True).fit(DATA, START)


@pytest.mark.filterwarnings("ignore::jaxgmm.GMMWarning")
@pytest.mark.parametrize("size", [1e-4, 1e-3, 3e-3, 1e-2, 3e-2])
def test_whatever_the_noise_a_standard_error_is_right_or_withheld(size):
    def g(d, b):
        return curve(d, b) + size * np.sin(1e9 * b["rate"] + 1e8 * b["level"])

    errors = GMM(g, black_box=True).fit(DATA, START).to_frame()["std_error"]
    ratios = errors / traced().fit(DATA, START).to_frame()["std_error"]
    assert (ratios.isna() | ratios.between(0.9, 1.1)).all()
    assert size > 1e-4 or ratios.notna().all()


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: np.nan, lambda: None])
def test_a_failure_at_a_trial_point_is_stepped_back_from_and_counted(fail):
    failed = []

    def g(d, b):
        if b["rate"] > 0.6:
            failed.append(b)
            return fail()
        return curve(d, b)

    fit = GMM(g, black_box=True).fit(DATA, START)
    assert_same(fit, traced().fit(DATA, START))
    assert failed
    assert f"evaluations, {len(failed)} failed (such as " in str(fit)


def test_a_failure_at_the_start_keeps_the_users_traceback():
    def solve_model(d, b):
        raise np.linalg.LinAlgError("no steady state")

    with pytest.raises(MomentError, match="start with LinAlgError: no steady state") as caught:
        GMM(solve_model, black_box=True).fit(DATA, START)
    assert caught.value.__cause__.__traceback__.tb_next is not None
    assert isinstance(caught.value.__cause__, np.linalg.LinAlgError)


def test_no_evaluation_leaves_the_bounds_or_is_repeated():
    seen, bounds = [], {"rate": (0, 0.4)}

    def g(d, b):
        seen.append((*b.values(), d["y"].tobytes()))
        return curve(d, b)

    with pytest.warns(InferenceWarning, match="at a bound"):
        fit, exact = (
            m.fit(DATA, START)
            for m in (GMM(g, black_box=True, bounds=bounds), traced(bounds=bounds))
        )
    assert_same(fit, exact)
    assert all(0 <= rate <= 0.4 for _, rate, _ in seen)
    assert len(set(seen)) == len(seen)


def test_g_may_read_text_and_change_its_data_and_only_what_it_reads_decides_the_rows():
    frame = pd.DataFrame({"y": E, "unread": np.nan, "group": np.where(X > 0, "high", "low")})
    frame.loc[:9, "y"], frame.loc[10:14, "group"] = np.nan, None

    def g(d, b):
        d["y"] -= np.where(d["group"] == "high", b["high"], b["low"])
        return pd.DataFrame({name: d["y"] * (d["group"] == name) for name in b})

    fit = GMM(g, black_box=True).fit(frame, {"high": 0.0, "low": 0.0}, missing="drop")
    assert fit.n_obs == 385
    assert fit.params == pytest.approx(frame.groupby("group").y.mean().to_dict(), rel=1e-6)
    with pytest.raises(jaxgmm.DataError, match='"y" has 10'):
        GMM(g, black_box=True).fit(frame, {"high": 0.0, "low": 0.0})


def test_g_may_fit_a_model_of_its_own():
    def g(d, b):
        return d - GMM(lambda w, a: w - a).fit(X + b, 0.0).params

    assert GMM(g, black_box=True).fit(E, 1.0).params == pytest.approx(E.mean() - X.mean())


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda d, b: curve(d, b).mean(0), "averaged"),
        (lambda d, b: curve(d, b).T, "first axis"),
        (lambda d, b: d["Y"], 'Did you mean "y"'),
        (lambda d, b: pd.DataFrame(curve(d, b)).sort_values(0), "another order"),
        (lambda d, b: np.ma.masked_less(curve(d, b), 0), "not finite at the start"),
        (lambda d, b: curve(d, b) if b["rate"] < 1e-3 else d["misspelt"], "KeyError"),
        (lambda d, b: d.y, "dict of NumPy arrays"),
        (lambda d, b: curve(DATA, b), "does not depend on the data"),
        (lambda d, b: curve(d, b) * np.nan, "not finite at the start"),
        (lambda d, b: curve(d, b)[: 400 - (b["rate"] > 0.1)], "same moments"),
        (lambda d, b: curve(d, b | {"rate": 0.5}), 'depends on the parameter "rate"'),
        (lambda d, b: curve(d, b) + (d["w"][0] if b["rate"] else 0), "only at some parameters"),
    ],
)
def test_a_fault_in_g_is_named(g, message):
    with pytest.raises((jaxgmm.GMMError, jaxgmm.ConvergenceWarning), match=message):
        GMM(g, black_box=True).fit(DATA | {"w": E}, START)


@pytest.mark.parametrize(
    "g", [lambda w, b: np.exp(b) - w, lambda w, b: w if b > 0 else b, lambda w, b: float(b) - w]
)
def test_what_jax_cannot_trace_is_offered_both_ways_out(g):
    with pytest.raises(MomentError, match=r"jnp\..*black_box=True"):
        GMM(g).fit(E, 1.0)


def test_what_needs_compiled_code_is_refused():
    model = GMM(curve, black_box=True)
    for call in (
        lambda: model.estimate(DATA, START),
        lambda: GMM(curve, black_box=True, vcov="misspecified"),
        lambda: models.newton_update(model, DATA, START),
        lambda: model.fit(DATA, START).bootstrap(9, seed=0, batch_size=4),
        lambda: models.maximum_likelihood(curve, DATA, START, black_box=True),
    ):
        with pytest.raises(OptionError, match=r"black.box"):
            call()


def test_a_pickle_keeps_the_numbers_and_the_history():
    fit = GMM(curve, black_box=True).fit(DATA, START)
    twin = pickle.loads(pickle.dumps(fit))
    assert str(twin) == str(fit)
    assert twin.history.equals(fit.history)


def simulate(rng, b):
    x, e = rng.normal(size=(2, 200))
    return {"x": x, "y": b["level"] * np.exp(b["rate"] * x) + e}


def test_a_study_fits_and_tests_each_data_set_as_fit_does(tmp_path):
    truth, model, seen = {"level": 2.0, "rate": 0.5}, GMM(curve, black_box=True), []

    def extra(d, b):
        return curve(d, b)[:, 0] * np.sin(d["x"])

    def statistics(fit):
        seen.append(fit.data)
        return {"dm": fit.dm({"rate": 0.5}), "extra": fit.moment_test(extra)}

    how = {"replications": 4, "seed": 1, "statistics": statistics, "checkpoint": tmp_path}
    study = model.monte_carlo(simulate, truth, **how)
    samples, last = seen[-4:], model.fit(seen[-1], truth)
    assert len(set(study.params["rate"])) == 4
    assert study.params["rate"][-1] == last.params["rate"]
    assert study.statistics["dm"].pvalue[-1] == pytest.approx(last.dm({"rate": 0.5}).pvalue)
    assert study.statistics["extra"].pvalue[-1] == pytest.approx(last.moment_test(extra).pvalue)
    assert (
        model.fit_many(samples, truth)
        .to_frame()
        .equals(study.to_frame()[model.fit_many(samples[:1], truth).to_frame().columns])
    )

    seen.clear()
    assert model.monte_carlo(simulate, truth, **how).to_frame().equals(study.to_frame())
    assert len(seen) == 1  # which tells the checkpoint what the statistics are
    with pytest.raises(jaxgmm.CheckpointError):
        GMM(lambda d, b: 2 * curve(d, b), black_box=True).monte_carlo(simulate, truth, **how)


def test_one_data_set_on_which_g_fails_harms_no_other():
    batch = GMM(lambda d, b: d - b + 1 / int(d[0]), black_box=True).fit_many(
        np.array([[1.0, 2, 3], [0, 1, 2], [1, 5, 6]]), 0.0
    )
    assert list(batch.converged) == [True, False, True]
    np.testing.assert_allclose(batch.params[[0, 2]], [3, 5])


@pytest.mark.parametrize("rng", [np.random.default_rng, lambda: np.random.default_rng(0)])
def test_a_simulator_must_draw_from_its_key(rng):
    with pytest.raises(MomentError, match="first argument"):
        GMM(curve, black_box=True).monte_carlo(
            lambda key, b: simulate(rng(), b), START, replications=3, seed=0
        )


@pytest.mark.parametrize("tie", [0.25, 3.25, 3.5, 4.5, 5.0])
def test_a_smooth_model_passes_though_its_restrictions_leave_one_direction(tie):
    def powers(d, b, xp=np):
        error = d["y"] - b[0] - b[1] * d["x"] - b[2] * d["x"] ** 2
        return xp.column_stack([error * d["x"] ** j for j in range(4)])

    def errors(g, **options):
        model = GMM(g, constraint=lambda b: b[0] + tie * b[2] - 2, **options)
        return model.fit(DATA, [2.0, 1.0, 0.0]).restrict({"b[1]": 1}).std_errors

    traced = errors(lambda d, b: powers(d, b, jnp), whole_sample=True)
    assert errors(powers, black_box=True) == pytest.approx(traced, abs=1e-6)
