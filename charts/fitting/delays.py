"""Finding transport delays: a lone peak in the cross-correlation of two prewhitened tags (Box and Jenkins)."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from stagewatch.charts.core.arrays import Flags, Floats, Ints

LONGEST_DELAY = 400  # steps
_ROWS_PER_STEP = 16  # of delay; a longer one would leave too little of the history to fit on
_MOST_ROWS = 30_000
_WHITENING_LAGS = 4
_CLIP = 4.0  # deviations; two wild values must not make a link
_BEYOND_CHANCE = 2.0  # standard errors past the largest peak that noise would give
_PEAK_WIDTH = 3  # steps to either side, which mixing smears a peak over
_LONE = 2.0  # times the next peak; a daily cycle and feedback both give several
_MOST_PAIRS = 8000  # that are scanned step by step
_COARSE = 16  # steps that are summed to choose those pairs


class Link(NamedTuple):
    """`target` follows `source` after `delay` steps. `strength` is the evidence, in standard errors."""

    source: int
    target: int
    delay: int
    strength: float


def find_links(filled: Floats, present: Flags, longest: int = LONGEST_DELAY) -> list[Link]:
    """The links between standardised columns (columns, steps), the strongest first."""
    rows = np.flatnonzero(present.any(axis=0))
    part = slice(max(rows[0], rows[-1] + 1 - _MOST_ROWS), rows[-1] + 1) if len(rows) else slice(0)
    filled, present = filled[:, part], present[:, part]
    longest = min(longest, int(present.any(axis=0).sum()) // _ROWS_PER_STEP)
    if longest <= _PEAK_WIDTH or len(filled) < 2:
        return []
    white = np.array([_innovations(*each) for each in zip(filled, present, strict=True)], np.float32)
    size = fft.next_fast_len(white.shape[1] + longest, real=True)
    spectra, lags = fft.rfft(white, size), np.arange(-longest, longest + 1)
    by_chance = np.sqrt(2 * np.log(len(white) ** 2 * longest)) + _BEYOND_CHANCE
    links = []
    for i, others in enumerate(_pairs(white, longest)):
        profiles = np.abs(fft.irfft(spectra[i].conj() * spectra[others], size)[:, lags])
        for j, profile in zip(others.tolist(), profiles, strict=True):
            peak, delay = float(profile.max()), int(lags[profile.argmax()])
            beside = (np.abs(lags - delay) > _PEAK_WIDTH + abs(delay) // 8) | (lags * delay <= 0)
            # The median gives the noise of these two tags, whatever their gaps and leftover autocorrelation.
            noise = max(float(np.median(profile)) / 0.6745, white.shape[1] ** -0.5)
            if delay and peak > max(by_chance * noise, _LONE * profile[beside].max()):
                links.append(Link(i, j, delay, peak / noise) if delay > 0 else Link(j, i, -delay, peak / noise))
    return sorted(links, key=lambda link: -link.strength)


def _innovations(values: Floats, present: Flags) -> Floats:
    """What a column's own past leaves unexplained, as a vector of length 1 that is 0 where it was not read."""
    out = np.zeros(len(values))
    rows = np.flatnonzero(sliding_window_view(present, _WHITENING_LAGS + 1).all(axis=1))
    if len(rows) > 10 * _WHITENING_LAGS:
        windows = sliding_window_view(values, _WHITENING_LAGS + 1)[rows]
        windows = windows - windows.mean(axis=0)
        gram = windows.T @ windows
        errors = windows @ np.r_[-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-12)[0], 1]
        errors = np.clip(errors, -_CLIP * errors.std(), _CLIP * errors.std())
        out[rows + _WHITENING_LAGS] = errors - errors.mean()
    return out / max(float(np.linalg.norm(out)), 1e-9)


def _pairs(white: Floats, longest: int) -> list[Ints]:
    """For each column, the later ones to scan. In a wide plant, only those whose coarse sums are most alike."""
    columns = len(white)
    wanted = np.ones((columns, columns), bool)
    if columns**2 > 2 * _MOST_PAIRS:
        sums = np.add.reduceat(white, np.arange(0, white.shape[1], _COARSE), axis=1)
        alike = np.zeros((columns, columns), np.float32)
        for lag in range(longest // _COARSE + 2):
            np.maximum(alike, np.abs(sums[:, lag:] @ sums[:, : sums.shape[1] - lag].T), out=alike)
        wanted[:] = False
        np.put_along_axis(wanted, np.argsort(-alike, axis=1)[:, : _MOST_PAIRS // columns + 1], True, axis=1)
    return [np.flatnonzero(row) for row in np.triu(wanted | wanted.T, 1)]
