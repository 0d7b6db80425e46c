"""Running the monitor over the history that it was fitted on, to see what its limits give."""

from collections.abc import Sequence

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.limits import Trial
from stagewatch.charts.fitting.mode_model import ModeFit
from stagewatch.charts.monitor.line import LineMonitor

_ENOUGH = 50  # episodes in a mode; more would add to the time of a fit, and little to the count's precision


def try_monitor(model: PlantModel, fits: Sequence[ModeFit | None]) -> Trial:
    """Only the steps that were learned from count, since an alarm in an upset is no false one."""
    steps = episodes = in_alarm = 0
    for mode, fit in enumerate(fits):
        raised = 0
        for alarm, records in LineMonitor(model).replay(mode, fit.history.readings) if fit else ():
            steps, in_alarm = steps + len(alarm), in_alarm + int(alarm.sum())
            raised += sum(record.event == "raised" and record.category == "process" for record in records)
            if raised >= _ENOUGH:
                break
        episodes += raised
    return Trial(steps, episodes, in_alarm)
