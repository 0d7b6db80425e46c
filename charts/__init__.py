"""The statistics: arrays in, arrays out. No Beam, no files, no clock.

The names exported here are public. The modules behind them are not.
"""

from stagewatch.charts.exports import lazily

_MODULES = {
    "Alarm": "alarms",
    "Arima": "models.arima",
    "Chart": "contract",
    "ChartChoice": "layout",
    "ConformanceError": "conformance",
    "ControlChart": "standalone",
    "FitSettings": "layout",
    "InputError": "errors",
    "Layout": "layout",
    "LineMonitor": "monitor.line",
    "LinearProcess": "models.propagation",
    "PlantModel": "model",
    "Reference": "samples",
    "Samples": "samples",
    "Scores": "contract",
    "Sensor": "layout",
    "Stage": "layout",
    "Steps": "arrays",
    "check_chart": "conformance",
    "conformance_cases": "conformance",
    "fit": "fitting.fit",
    "myt_terms": "diagnosis.step_down",
}
__all__ = list(_MODULES)
__getattr__ = lazily(__name__, _MODULES)
