"""The tags that later data may lack."""

from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stagewatch.charts.fitted.model import PlantModel


def optional_tags(model: "PlantModel") -> frozenset[str]:
    """The sensors that were constant or unwatched on every line, from which nothing else is predicted."""
    idle = Counter(
        sensor.name
        for line in model.lines.values()
        for sensor in line.summary.sensors
        if sensor.treatment in ("unwatched", "constant")
    )
    layout = model.layout
    needed = {layout.mode and layout.mode.name, *(when.sensor for when in layout.gauges)}
    needed.update(name for tag in layout.columns for name in tag.operands)
    return frozenset(name for name, lines in idle.items() if lines == len(model.lines) and name not in needed)
