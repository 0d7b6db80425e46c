"""Beam: sources, decoding, alignment, the stateful monitor and sinks.

The names exported here are public. The modules behind them are not.
"""

from stagewatch.charts.exports import lazily

_MODULES = {
    "AlarmRow": "rows.outputs",
    "MonitorPlant": "monitor_plant",
    "RejectRow": "rows.outputs",
    "ScoreRow": "rows.outputs",
    "read_model": "arguments",
}
__all__ = list(_MODULES)
__getattr__ = lazily(__name__, _MODULES)
