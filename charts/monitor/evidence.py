"""The readings, residuals and fitted signatures that a report shows."""

import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import GRADUAL, VARIANCE, Cause
from stagewatch.charts.diagnosis.sentences import Place, runner_up
from stagewatch.charts.fitted.line import LineModel, ModeModel
from stagewatch.charts.models.signatures import footprint
from stagewatch.charts.monitor.results import Evidence, Explanation, FittedCause

_LONGEST_FOOTPRINT = 2000


def explanation(
    model: ModeModel, places: list[Place], record: Alarm, step: int, row: int, causes: list[Cause]
) -> Explanation:
    total = sum(cause.z**2 for cause in causes) or 1.0
    fitted = []
    for cause, variable in zip(causes, record.variables, strict=True):
        steps = min(row - cause.onset_row + 1, _LONGEST_FOOTPRINT)
        if cause.kind in (VARIANCE, GRADUAL):
            shape = np.full(steps, cause.size**0.5)
        else:
            rows, shapes = footprint(model.reach, cause.kind, cause.variable, row - cause.onset_row, steps)
            shape = cause.size * shapes[:, rows.tolist().index(cause.variable)]
        fitted.append(
            FittedCause(variable.name, variable.fault, cause.onset, variable.shift, cause.z**2 / total, shape)
        )
    return Explanation(record.id, step, tuple(fitted), runner_up(causes[0], places))


def evidence(model: LineModel, values: Floats, scored: Floats, explanations: list[Explanation]) -> Evidence:
    """`values`: of all the layout's sensors. `scored`: as `Output.evidence`."""
    residuals, errors, spread = scored
    values, watched = np.where(np.isfinite(values), values, np.nan), model.watched_columns
    standard, expected, band = np.full((3, *values.shape), np.nan)
    standard[:, watched], expected[:, watched], band[:, watched] = residuals, values[:, watched] - errors, spread
    return Evidence(values, expected, standard, explanations, band)
