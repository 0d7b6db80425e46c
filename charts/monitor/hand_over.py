"""A line's state when its model is replaced."""

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.monitor.records import cleared
from stagewatch.charts.monitor.state import read_state


def hand_over(state: bytes, model: PlantModel, line: str) -> tuple[bytes, list[Alarm]]:
    """A monitor's state for `model`, and the records that close what was open, if the state is another model's.

    The new monitor goes on after the same instant, with fresh charts. Pauses go on, and acceptances are dropped, since
    the new model has its own normal. The state is empty if `model` lacks the line.
    """
    header, arrays = read_state(state)
    if header.model == model.id:
        return state, []
    last = int(arrays["timeline/clock"][0])
    closed = [cleared(told, format_instant((last + 1) * header.period_ms), "new_model") for told in header.records]
    if not model.serves(line):
        return b"", closed
    monitor = LineMonitor(model, line)
    monitor.take_over(header, last)
    return monitor.state(), closed
