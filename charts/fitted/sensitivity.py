"""The smallest faults that a model will show, in each watched sensor's unit."""

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models.signatures import BIAS, footprint

SOON = 10  # steps


def smallest_step(line: LineModel) -> Floats:
    """The bias that takes a chart to its limit within `SOON` steps about every other time, in the commonest mode."""
    model, limits = line.usual, dict(zip(line.chart_names, line.limits, strict=True))
    sizes, precision = [], model.charts.residual.precision
    for j in range(model.cascade.sensors):
        rows, shape = footprint(model.reach, BIAS, j, SOON - 1, SOON)
        energies = np.einsum("ta,ab,tb->t", shape, precision[np.ix_(rows, rows)], shape).cumsum()
        z = (energies * model.gains[j, :SOON, BIAS]).max()
        sizes.append(limits.get("glrt", model.cause_threshold) / z * model.cascade.scale[j])
    return np.maximum(sizes, model.sizes.min_shift)
