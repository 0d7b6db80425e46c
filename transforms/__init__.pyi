from .graph.arguments import read_model as read_model
from .graph.monitor_plant import MonitorPlant as MonitorPlant
from .graph.rows.outputs import AlarmRow as AlarmRow
from .graph.rows.outputs import RejectRow as RejectRow
from .graph.rows.outputs import ScoreRow as ScoreRow
