"""One model from many lines: it learns what they share, once each line's own level has been taken out."""

from dataclasses import replace

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.effects import among_sensors

_NEW_LINE = 2.0  # a line may be this many times as far from the fleet's level as those of the history were


def centre_lines(fresh: Floats, sensors: int, lines: Ints, usable: Flags, modes: Floats | None) -> Floats:
    """Move each line's sensors to the fleet's level, in place, and return those moves undone: (lines, sensors).

    A line may only differ by its load or its grades, so the inputs and the `modes` tag are allowed for.
    """
    if not lines.any():
        return np.zeros((1, sensors))
    columns = fresh if modes is None else np.c_[fresh, modes[:, None] == np.unique(modes[np.isfinite(modes)])]
    columns = np.ma.masked_array(columns, ~np.isfinite(columns) | ~usable[:, None])
    means = np.ma.stack([columns[lines == line].mean(axis=0) for line in range(lines.max() + 1)])
    within, apart = (columns - means[lines]).filled(0), (means - columns.mean(axis=0)).filled(0)
    weights = np.linalg.lstsq(within[:, sensors:], within[:, :sensors], rcond=None)[0]
    offsets = apart[:, :sensors] - apart[:, sensors:] @ weights
    # An exact zero is a machine at rest, and a sensor that never varies within a line has no level to take out.
    offsets *= within[:, :sensors].std(axis=0) > 1e-9 * np.abs(means[:, :sensors]).max(axis=0).filled(0)
    fresh[:, :sensors] -= offsets[lines] * (fresh[:, :sensors] != 0)
    return offsets


def level_errors(model: ModeModel, offsets: Floats) -> Floats:
    """The level errors, in the sensors' units, of lines with these `offsets`."""
    return offsets - offsets @ among_sensors(model.levels.taps, model.cascade.sensors).T


def for_any_line(model: ModeModel, offsets: Floats) -> ModeModel:
    """The model with baselines that start unsure of a line's level, by as much as the lines' `offsets` differ."""
    cascade, levels = model.cascade, model.levels
    standard = offsets / cascade.scale[: cascade.sensors]
    one_step = standard - standard @ among_sensors(cascade.taps, cascade.sensors).T

    def unsure(wander: Wander, errors: Floats) -> Wander:
        return wander._replace(variance=wander.variance + _NEW_LINE**2 * np.mean(errors**2, axis=0))

    return replace(
        model,
        cascade=replace(cascade, wander=unsure(cascade.wander, one_step)),
        levels=replace(levels, wander=unsure(levels.wander, level_errors(model, offsets) / levels.scale)),
    )
