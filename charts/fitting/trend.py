"""How far each sensor's level strays in a history, which says how far it may stray in normal running."""

from collections.abc import Sequence

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitted.line import ModeModel, trend_scales
from stagewatch.charts.fitting.history import History
from stagewatch.charts.models import trend
from stagewatch.charts.models.trend import TrendArrays, TrendModel

_BEYOND_THE_HISTORY = 1.25  # times its furthest level, which must not itself be a trend


def fit_trend(modes: Sequence[tuple[ModeModel, History]], lines: int) -> TrendModel:
    """The history of each mode holds so many `lines`, one after another."""
    models = [model for model, _ in modes]
    parts = [
        _errors(model, history, scale) for (model, history), scale in zip(modes, trend_scales(models), strict=True)
    ]
    steps, errors, variances = map(np.concatenate, zip(*parts, strict=True))
    if lines == 1:
        order = np.argsort(steps, kind="stable")
        steps, errors, variances = steps[order], errors[order], variances[order]
    ones = np.ones(errors.shape[1])
    # With limits that nothing reaches, it stops only where it is told to.
    blank = TrendModel.of(len(steps) // lines, np.inf * ones, ones)
    state, length, blocks = TrendArrays(**blank.start()), int(blank.block_rows), []
    for start in range(0, len(steps) - length + 1, length):
        rows = slice(start, start + length)
        trend.advance(
            blank, state, np.zeros(1, np.int64), 0, (steps[rows], errors[rows], errors[rows], variances[rows], ones)
        )
        blocks.append((state.memory[0, -1].astype(float), state.level[0].copy()))
    means, levels = np.ma.masked_invalid(blocks).transpose(1, 0, 2)
    # A history holds few windows, and they may be calm by luck. Its blocks are more, and bound their spread from below.
    by_blocks = trend.MEDIAN_ERROR * np.ma.sqrt((means**2).mean(axis=0)).filled(np.inf)
    deviation = np.maximum(np.ma.sqrt((levels**2).mean(axis=0)).filled(0), by_blocks)
    furthest = _BEYOND_THE_HISTORY * np.abs(levels).max(axis=0).filled(0)
    least = np.max([furthest, *(model.least_trend for model in models)], axis=0)
    return TrendModel.of(len(steps) // lines, np.maximum(deviation, least / trend.LIMIT / 10), least)


def _errors(model: ModeModel, history: History, scale: Floats) -> tuple[Ints, Floats, Floats]:
    errors, variances = model.levels.errors(model.levels.start(), history.readings)
    return history.steps[history.usable], errors[history.usable] * scale, variances[history.usable]
