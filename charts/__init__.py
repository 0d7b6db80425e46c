"""The statistics: arrays in, arrays out. No Beam, no files, no clock.

The names exported here are public. The modules behind them are not.
"""

from typing import TYPE_CHECKING

from stagewatch.charts.core.exports import lazily

_MODULES = {
    "Alarm": "core.alarms",
    "Arima": "models.arima",
    "Chart": "core.contract",
    "ChartChoice": "core.layout",
    "ChartSignal": "core.alarms",
    "ConformanceError": "catalogue.conformance",
    "ControlChart": "catalogue.standalone",
    "Exclusion": "core.layout",
    "FaultyStage": "core.alarms",
    "FaultyVariable": "core.alarms",
    "FitSettings": "core.layout",
    "Forecast": "core.alarms",
    "InputError": "core.errors",
    "Layout": "core.layout",
    "LineMonitor": "monitor.line",
    "LinearProcess": "models.propagation",
    "PlantModel": "fitted.model",
    "Reference": "core.samples",
    "Result": "monitor.results",
    "RunningWhen": "core.layout",
    "Samples": "core.samples",
    "Scores": "core.contract",
    "Sensor": "core.layout",
    "Stage": "core.layout",
    "Steps": "core.arrays",
    "check_chart": "catalogue.conformance",
    "conformance_cases": "catalogue.conformance",
    "fit": "fitting.fit",
    "myt_terms": "catalogue.step_down",
}
__all__ = list(_MODULES)

if TYPE_CHECKING:
    from stagewatch.charts.catalogue.conformance import ConformanceError as ConformanceError
    from stagewatch.charts.catalogue.conformance import check_chart as check_chart
    from stagewatch.charts.catalogue.conformance import conformance_cases as conformance_cases
    from stagewatch.charts.catalogue.standalone import ControlChart as ControlChart
    from stagewatch.charts.catalogue.step_down import myt_terms as myt_terms
    from stagewatch.charts.core.alarms import Alarm as Alarm
    from stagewatch.charts.core.alarms import ChartSignal as ChartSignal
    from stagewatch.charts.core.alarms import FaultyStage as FaultyStage
    from stagewatch.charts.core.alarms import FaultyVariable as FaultyVariable
    from stagewatch.charts.core.alarms import Forecast as Forecast
    from stagewatch.charts.core.arrays import Steps as Steps
    from stagewatch.charts.core.contract import Chart as Chart
    from stagewatch.charts.core.contract import Scores as Scores
    from stagewatch.charts.core.errors import InputError as InputError
    from stagewatch.charts.core.layout import ChartChoice as ChartChoice
    from stagewatch.charts.core.layout import Exclusion as Exclusion
    from stagewatch.charts.core.layout import FitSettings as FitSettings
    from stagewatch.charts.core.layout import Layout as Layout
    from stagewatch.charts.core.layout import RunningWhen as RunningWhen
    from stagewatch.charts.core.layout import Sensor as Sensor
    from stagewatch.charts.core.layout import Stage as Stage
    from stagewatch.charts.core.samples import Reference as Reference
    from stagewatch.charts.core.samples import Samples as Samples
    from stagewatch.charts.fitted.model import PlantModel as PlantModel
    from stagewatch.charts.fitting.fit import fit as fit
    from stagewatch.charts.models.arima import Arima as Arima
    from stagewatch.charts.models.propagation import LinearProcess as LinearProcess
    from stagewatch.charts.monitor.line import LineMonitor as LineMonitor
    from stagewatch.charts.monitor.results import Result as Result
else:
    __getattr__, __dir__ = lazily(__name__, _MODULES)
