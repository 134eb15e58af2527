"""One Lorentzian on a constant, fitted to each row of a table: height/(1 + ((x − centre)/half_width)²) + background."""

from typing import NamedTuple

import numpy as np

from ..runtime.records import Array

FEWEST_POINTS = 5
_REACH = 8.0  # half widths around a peak that count, so that another peak does not
_STEPS = 40
_SIGNIFICANT = 3.0  # errors of the height


class Fits(NamedTuple):
    """As [row, (centre, half width, height, background)], with NaN where a row has no peak."""

    values: Array
    errors: Array


def _model(x: Array, parameters: Array) -> tuple[Array, Array]:
    """[row, x], and its derivatives as [row, x, parameter]."""
    centre, half, height, background = parameters.T[..., None]
    apart = (x - centre) / half
    shape = 1 / (1 + apart**2)
    slope = 2 * height * apart * shape**2 / half
    return height * shape + background, np.stack([slope, slope * apart, shape, np.ones_like(shape)], axis=-1)


def _start(x: Array, rows: Array, known: Array) -> Array:
    """From the highest point, and the length over which a row is above half of that."""
    order = np.argsort(x)
    floor = np.where(known, rows, np.inf).min(axis=1)
    top = np.where(known, rows, -np.inf).argmax(axis=1)
    height, steps = rows[np.arange(len(rows)), top] - floor, np.abs(np.gradient(x[order]))[np.argsort(order)]
    width = (known & (rows > (floor + height / 2)[:, None])) @ steps
    return np.column_stack([x[top], np.maximum(width, steps[top] + 1e-6) / 2, height, floor])


def _improved(x: Array, rows: Array, counts: Array, parameters: Array) -> Array:
    """By the method of Levenberg and Marquardt, for all rows at once."""
    damping, open_rows = np.full(len(rows), 1e-2), np.arange(len(rows))
    for _ in range(_STEPS):
        now, data, used = parameters[open_rows], rows[open_rows], counts[open_rows]
        values, slopes = _model(x, now)
        slopes *= used[..., None]
        normal = slopes.swapaxes(1, 2) @ slopes
        normal += np.eye(4) * (damping[open_rows, None, None] * normal + 1e-30)
        trial = now + np.linalg.solve(normal, slopes.swapaxes(1, 2) @ (data - values)[..., None])[..., 0]
        before, after = ((used * (data - one) ** 2).sum(axis=1) for one in (values, _model(x, trial)[0]))
        parameters[open_rows[after < before]] = trial[after < before]
        damping[open_rows] *= np.where(after < before, 0.2, 5)
        open_rows = open_rows[~(np.abs(after - before) < 1e-8 * before + 1e-24)]
    return parameters


def fitted(x: Array, rows: Array) -> Fits:
    """The errors follow from the scatter about each fit. Points that are NaN do not count."""
    known, middle, span = np.isfinite(rows), x.mean(), np.ptp(x)
    usable = np.flatnonzero((known.sum(axis=1) >= FEWEST_POINTS) & (np.ptp(np.nan_to_num(rows), axis=1) > 0))
    found = Fits(*np.full((2, len(rows), 4), np.nan))
    x, known, rows = (x - middle) / span, known[usable], np.nan_to_num(rows[usable])
    scale = np.abs(rows).max(axis=1, initial=0)[:, None]
    rows = rows / scale
    with np.errstate(all="ignore"):
        parameters = _start(x, rows, known)
        for _ in range(2):
            apart = np.where(known, np.abs(x - parameters[:, :1]), np.inf)
            nearest = np.sort(apart, axis=1)[:, min(2 * FEWEST_POINTS, len(x)) - 1, None]
            counts = known & (apart <= np.maximum(_REACH * np.abs(parameters[:, 1:2]), nearest))
            parameters = _improved(x, rows, counts.astype(float), parameters)
        values, slopes = _model(x, parameters)
        slopes = np.nan_to_num(slopes) * counts[..., None]
        variance = (counts * (rows - values) ** 2).sum(axis=1) / (counts.sum(axis=1) - 4)
        sizes = np.linalg.norm(slopes, axis=1) + 1e-300
        normal = (slopes / sizes[:, None]).swapaxes(1, 2) @ (slopes / sizes[:, None]) + 1e-14 * np.eye(4)
        errors = np.sqrt(variance[:, None] * np.einsum("rii->ri", np.linalg.inv(normal))) / sizes
    parameters[:, 1] = np.abs(parameters[:, 1])
    is_inside = (parameters[:, 0] >= x.min()) & (parameters[:, 0] <= x.max()) & (parameters[:, 1] < 1)
    good = is_inside & (parameters[:, 2] > _SIGNIFICANT * errors[:, 2])
    units = np.hstack([np.full((len(rows), 2), span), scale, scale])
    found.values[usable[good]] = (parameters * units + [middle, 0, 0, 0])[good]
    found.errors[usable[good]] = (errors * units)[good]
    return found
