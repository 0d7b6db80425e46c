"""ARIMA models of one variable: residuals, fault signatures and fitting (Apley and Shi 1999, section 2).

(1 - ar[0] B - ...) (1 - B)^d y = (1 - ma[0] B - ...) a, where B steps back in time and a is white noise.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.core.errors import InputError

UNKNOWN_START = 1e8  # a variance so wide that the first readings only place the filter, and leave no residual
_FITTED_STEPS = 10_000  # the newest of a history; more would sharpen a few coefficients by too little
_FEWEST_STEPS = 50
_LONG_LAGS = 30
_ORDERS = tuple(product(range(5), range(4)))
_UNIT_ROOT = 0.995


class Arima(NamedTuple):
    """The coefficients carry minus signs in the polynomials."""

    ar: tuple[float, ...] = ()
    d: int = 0
    ma: tuple[float, ...] = ()

    def polynomials(self, depth: int = 0) -> Floats:
        """(2, depth or more): the AR coefficients with the differences multiplied in, and the MA coefficients."""
        ar = np.r_[1.0, -np.array(self.ar)]
        for _ in range(self.d):
            ar = np.convolve(ar, [1.0, -1.0])
        both = np.zeros((2, max(len(ar) - 1, len(self.ma), depth, 1)))
        both[0, : len(ar) - 1], both[1, : len(self.ma)] = -ar[1:], self.ma
        return both

    def residuals(self, readings: Floats, start_variance: float = UNKNOWN_START) -> Floats:
        """One-step forecast errors of `readings` (steps,), all with the noise's variance; NaN where missing."""
        return self.filtered(readings, start_variance)[0]

    def filtered(self, readings: Floats, start_variance: float = UNKNOWN_START) -> tuple[Floats, Floats]:
        """The residuals, and the variance that each had over the noise's before it was discounted."""
        polynomials = self.polynomials()[None]
        column = np.ascontiguousarray(readings, float).reshape(-1, 1)
        residuals, variances = filter_residuals(column, polynomials, start_filter(polynomials, start_variance))
        return residuals[:, 0], variances[:, 0]

    def signature(self, shape: Floats) -> Floats:
        """The residuals' mean after a fault of this shape (equation 6)."""
        return self.residuals(shape, start_variance=0.0)


def is_stable(coefficients: tuple[float, ...]) -> bool:
    """Whether the polynomial's roots lie outside the unit circle."""
    return _largest_root(coefficients) < 1


def start_filter(polynomials: Floats, variance: float) -> Floats:
    """(variables, depth + 1, depth): each filter's forecasts, then the covariance of their errors.

    A variance of 0 says that all earlier readings were 0.
    """
    variables, _, depth = polynomials.shape
    return np.tile(np.vstack([np.zeros(depth), variance * np.eye(depth)]), (variables, 1, 1))


@kernel
def filter_residuals(readings: Floats, polynomials: Floats, filters: Floats) -> tuple[Floats, Floats]:
    """The Kalman filter of each column. Once its errors have died away, it is the paper's inverse model (equation 4).

    Until then, at the start and after a missing value, it discounts each residual by its greater variance.
    Returns the residuals and those variances, each (steps, variables).
    """
    depth = polynomials.shape[2]
    residuals, variances = np.empty(readings.shape), np.empty(readings.shape)
    moved, gain = np.empty((depth, depth)), np.empty(depth)
    for j in range(readings.shape[1]):
        ar, forecasts, errors = polynomials[j, 0], filters[j, 0], filters[j, 1:]
        impact = ar - polynomials[j, 1]
        for t in range(len(readings)):
            error, variance = readings[t, j] - forecasts[0], 1 + errors[0, 0]
            residuals[t, j], variances[t, j] = error / np.sqrt(variance), variance
            seen, uncertainty = not np.isnan(error), 0.0
            for a in range(depth):
                gain[a] = (ar[a] * errors[0, 0] + (errors[a + 1, 0] if a + 1 < depth else 0.0) + impact[a]) / variance
                uncertainty += errors[a, a]
            forecast = forecasts[0]
            for a in range(depth):
                forecasts[a] = ar[a] * forecast + (forecasts[a + 1] if a + 1 < depth else 0.0)
                forecasts[a] += gain[a] * error if seen else 0.0
            if seen and uncertainty == 0:
                continue
            for a in range(depth):
                for b in range(depth):
                    moved[a, b] = ar[a] * errors[0, b] + (errors[a + 1, b] if a + 1 < depth else 0.0)
            uncertainty = 0.0
            for a in range(depth):
                for b in range(a + 1):
                    total = moved[a, 0] * ar[b] + (moved[a, b + 1] if b + 1 < depth else 0.0) + impact[a] * impact[b]
                    errors[a, b] = errors[b, a] = total - variance * gain[a] * gain[b] if seen else total
                uncertainty += errors[a, a]
            if uncertainty < 1e-12:
                errors[:] = 0.0
            elif (
                uncertainty > 10 * depth * UNKNOWN_START
            ):  # an integrated process in a long gap; rounding would take over
                errors *= 0.1
    return residuals, variances


@kernel
def filter_noise(noise: Floats, polynomials: Floats, forecasts: Floats) -> Floats:
    """The readings (steps, variables) that this noise drives. `forecasts`: (variables, depth), moved on in place."""
    readings, depth = np.empty(noise.shape), polynomials.shape[2]
    for t in range(len(noise)):
        for j in range(noise.shape[1]):
            readings[t, j] = forecasts[j, 0] + noise[t, j]
            for a in range(depth):
                later = forecasts[j, a + 1] if a + 1 < depth else 0.0
                forecasts[j, a] = later + polynomials[j, 0, a] * readings[t, j] - polynomials[j, 1, a] * noise[t, j]
    return readings


def fit_arima(readings: Floats, order: tuple[int, int, int] | None = None) -> Arima:
    """Fit centred `readings` (steps,), with NaN where missing. Without an `order` (p, d, q), the data choose one."""
    if len(readings) < _FEWEST_STEPS:
        raise InputError(f"fitting an ARIMA model needs {_FEWEST_STEPS} steps, and the history has {len(readings)}")
    present = np.flatnonzero(~np.isnan(readings))
    if len(present) < _FEWEST_STEPS:  # a sensor that is read so rarely shows no dynamics
        return Arima()
    readings = readings[present[-_FITTED_STEPS:][0] : present[-1] + 1]
    if order:
        p, d, q = order
        return _refine(_first_guess(readings, d, [(p, q)]), readings)
    guess = _first_guess(readings, 0, list(_ORDERS))
    if _largest_root(guess.ar) > _UNIT_ROOT:
        guess = _first_guess(readings, 1, list(_ORDERS))
    return _refine(guess, readings)


def _first_guess(readings: Floats, d: int, orders: list[tuple[int, int]]) -> Arima:
    """Hannan and Rissanen's regression on past values and on a long autoregression's errors; the best by BIC."""
    series = np.diff(readings, d)
    most_p, most_q = np.max(orders, axis=0)
    for long_lags in (min(_LONG_LAGS, len(series) // 10), 4, 1):  # fewer where missing values leave no long stretch
        past = _past(series, long_lags)
        rows = ~np.isnan(series + past.sum(axis=1))
        whole = past[rows]
        noise = series - past @ np.linalg.lstsq(whole.T @ whole, whole.T @ series[rows], rcond=None)[0]
        table = np.c_[_past(series, most_p), -_past(noise, most_q), series]
        table = table[~np.isnan(table).any(axis=1)]
        if len(table) >= max(len(series) // 10, _FEWEST_STEPS // 2):
            break
    p, q = orders[0]
    best, lowest = Arima((0.0,) * p, d, (0.0,) * q), np.inf
    if len(table) <= 2 * table.shape[1]:
        return best
    products = table.T @ table
    for p, q in orders:
        used = np.r_[:p, most_p : most_p + q].astype(int)
        weights = np.linalg.lstsq(products[np.ix_(used, used)], products[used, -1], rcond=None)[0]
        left = max(products[-1, -1] - weights @ products[used, -1], 1e-300)
        if (bic := len(table) * np.log(left) + (p + q) * np.log(len(table))) < lowest:
            best, lowest = Arima(tuple(weights[:p]), d, tuple(weights[p:])), bic
    return best


def _refine(guess: Arima, readings: Floats) -> Arima:
    """Maximum likelihood, as a least-squares problem, among stationary and invertible models."""
    from scipy.optimize import least_squares

    def model(weights: Floats) -> Arima:
        return Arima(_made_stable(weights[: len(guess.ar)]), guess.d, _made_stable(weights[len(guess.ar) :]))

    def residuals(weights: Floats) -> Floats:
        errors, variances = model(weights).filtered(readings)
        counted = ~np.isnan(errors) & (variances < UNKNOWN_START**0.5)
        return np.where(counted, errors, 0) * np.exp(np.log(variances[counted]).sum() / (2 * max(counted.sum(), 1)))

    if not guess.ar and not guess.ma:
        return guess
    start = np.r_[_made_stable(np.array(guess.ar)), _made_stable(np.array(guess.ma))]
    return model(least_squares(residuals, start, diff_step=1e-4, ftol=1e-6, max_nfev=15).x)


def _past(series: Floats, lags: int) -> Floats:
    """(steps, lags): the values 1 to `lags` steps before each."""
    return sliding_window_view(np.r_[np.full(lags, np.nan), series], lags + 1)[:, -2::-1]


def _largest_root(coefficients: tuple[float, ...]) -> float:
    return float(np.abs(np.roots([1.0, *(-c for c in coefficients)])).max(initial=0))


def _made_stable(coefficients: Floats) -> tuple[float, ...]:
    shrink = 0.999 / max(_largest_root(tuple(coefficients)), 0.999)
    return tuple((coefficients * shrink ** np.arange(1, len(coefficients) + 1)).tolist())
