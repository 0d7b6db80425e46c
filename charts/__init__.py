"""The statistics: arrays in, arrays out. No Beam, no files, no clock.

The names exported here are public. The modules behind them are not.
"""

from stagewatch.charts.exports import lazily

_MODULES = {
    "Alarm": "alarms",
    "ChartChoice": "layout",
    "FitSettings": "layout",
    "InputError": "errors",
    "Layout": "layout",
    "LineMonitor": "monitor.line",
    "PlantModel": "model",
    "Sensor": "layout",
    "Stage": "layout",
    "Steps": "arrays",
    "fit": "fitting.fit",
}
__all__ = list(_MODULES)
__getattr__ = lazily(__name__, _MODULES)
