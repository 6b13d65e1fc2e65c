"""Simulated panels, and panel GMM written out unit by unit with dense matrices."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy.linalg import block_diag

from jaxgmm import models

GMM = {"y": (2, 4), "x": (1, 2)}


def panel(n_units=150, n_periods=7, seed=0, gaps=True):
    """y on its lag, a predetermined x and an exogenous c. z is an outside instrument."""
    rng = np.random.default_rng(seed)
    effect, (c, z, e, v) = rng.normal(size=n_units), rng.normal(size=(4, n_periods + 20, n_units))
    y, x = np.zeros((2, n_periods + 20, n_units))
    for t in range(1, len(y)):
        x[t] = 0.5 * x[t - 1] + 0.3 * effect + 0.3 * e[t - 1] + z[t] + v[t]
        y[t] = 0.5 * y[t - 1] + x[t] - c[t] + effect + e[t]
    year, firm = np.indices((n_periods, n_units)).reshape(2, -1)
    columns = {name: each[20:].ravel() for name, each in {"y": y, "x": x, "c": c, "z": z}.items()}
    frame = pd.DataFrame({"firm": firm, "year": 2000 + year, **columns})
    frame = frame.assign(size=1.0 + firm % 3, sector=firm // 2)
    if gaps:
        frame = frame.sample(frac=0.9, random_state=seed)
        for name in columns:
            frame.loc[rng.random(len(frame)) < 0.02, name] = np.nan
    return frame


def fit(frame, formula="y ~ lag(y) + x + c", gmm=GMM, **options):
    return models.dynamic_panel(formula, frame, unit="firm", time="year", gmm=gmm, **options)


def _transform(complete, orthogonal):
    """The matrix that takes levels to the transformed equations, with zeros where none exists."""
    matrix = np.zeros((len(complete),) * 2)
    for t in np.flatnonzero(complete[:-1]):
        later = [s for s in range(t + 1, len(complete)) if complete[s]]
        if orthogonal and later:
            matrix[t + 1, [t, *later]] = np.r_[1, -np.ones(len(later)) / len(later)]
            matrix[t + 1] *= np.sqrt(len(later) / (len(later) + 1))
        elif complete[t + 1]:
            matrix[t + 1, [t, t + 1]] = -1, 1
    return matrix


def _lag(values, lag):
    return np.r_[np.full(lag, np.nan), values[: len(values) - lag]]


def _unit(rows, system, collapse, orthogonal, time_effects, outside):
    """y, X and Z of one unit, and its differenced y and X."""
    periods = len(rows["y"])
    levels = np.column_stack([rows["y"], _lag(rows["y"], 1), rows["x"], rows["c"]])
    complete = ~np.isnan(levels).any(1)
    transform = _transform(complete, orthogonal)
    stacking = np.vstack([transform, np.diag(complete)]) if system else transform
    if outside:
        stacking = stacking * (np.abs(stacking) @ np.isnan(rows["z"]) == 0)[:, None]
    levels = np.nan_to_num(levels)
    if system:
        levels = np.insert(levels, 1, 1, axis=1)
    own = [1] * system + [3 + system]
    if time_effects:
        own += range(levels.shape[1], levels.shape[1] + periods - 2)
        levels = np.hstack([levels, np.eye(periods)[:, 2:]])
    z = [stacking @ levels[:, own], *[stacking @ np.nan_to_num(rows["z"][:, None])] * outside]
    for name, (first, last) in GMM.items():
        parts = [(0, _lag(rows[name], lag)) for lag in range(first, last + 1)]
        change = rows[name] - _lag(rows[name], 1)
        for offset, values in parts + [(periods, _lag(change, first - 1))] * system:
            block = np.zeros((len(stacking), periods))
            block[offset : offset + periods] = np.diag(np.nan_to_num(values))
            block *= stacking.any(1)[:, None]
            z.append(block.sum(1, keepdims=True) if collapse else block)
    differencing = _transform(complete, False)
    if outside and not orthogonal:
        differencing = stacking[:periods]
    return stacking @ levels[:, 0], stacking @ levels[:, 1:], np.hstack(z), differencing @ levels


def by_hand(
    frame,
    system=False,
    collapse=False,
    transform="difference",
    time_effects=False,
    outside=False,
    weights=None,
    cluster="firm",
):
    """Two-step estimates, Windmeijer's errors, Hansen's J and the AR(2) statistic."""
    years, orthogonal = np.arange(frame.year.min(), frame.year.max() + 1), transform != "difference"
    groups = frame.groupby("firm")
    wide = [frame.pivot(index="firm", columns="year", values=name) for name in "yxcz"]
    wide = np.stack([each.reindex(columns=years) for each in wide], axis=1)
    units = [dict(zip("yxcz", unit, strict=True)) for unit in wide]
    parts = [_unit(rows, system, collapse, orthogonal, time_effects, outside) for rows in units]
    y, x, z, changes = map(np.array, zip(*parts, strict=True))
    z = z[:, :, z.any((0, 1))]
    w = groups[weights].first().to_numpy() if weights else np.ones(len(y))
    member = pd.get_dummies(groups[cluster].first()).to_numpy().T * w
    full = _transform(np.ones(len(years), bool), orthogonal)
    h = full @ full.T
    if system:
        h = block_diag(h, np.eye(len(years)))
        h[: len(years), len(years) :], h[len(years) :, : len(years)] = full, full.T
    zx, zy = np.einsum("ci,itl,itk->clk", member, z, x), np.einsum("ci,itl,it->cl", member, z, y)

    def step(weight):
        bread = inv(zx.sum(0).T @ weight @ zx.sum(0))
        return bread, bread @ zx.sum(0).T @ weight

    _, first = step(inv(np.einsum("i,itl,itm->lm", w, z, h @ z)))
    early = zy - zx @ first @ zy.sum(0)
    weight = inv(early.T @ early)
    plain, second = step(weight)
    b = second @ zy.sum(0)
    late = zy - zx @ b
    slopes = [zx[..., j].T @ early + early.T @ zx[..., j] for j in range(len(b))]
    d = np.transpose([second @ each @ weight @ late.sum(0) for each in slopes])
    cov = plain + d @ plain + plain @ d.T + d @ first @ early.T @ early @ first.T @ d.T
    u = changes[..., 0] - changes[..., 1:] @ b
    products = member @ (u[:, 2:] * u[:, :-2]).sum(1)
    ux = np.einsum("i,it,itk->k", w, u[:, :-2], changes[:, 2:, 1:])
    spread = products @ products - 2 * ux @ second @ late.T @ products + ux @ cov @ ux
    hansen = late.sum(0) @ weight @ late.sum(0)
    return np.r_[b, np.sqrt(np.diag(cov)), hansen, products.sum() / np.sqrt(spread)]


def figures(found):
    table = found.to_frame()
    return np.r_[
        table.estimate, table.std_error, found.j_test.statistic, found.ar_test(2).statistic
    ]
