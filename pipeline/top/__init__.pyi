from .charts.core.errors import InputError as InputError
from .pipeline.jobs.frames.model import FittedPlant as FittedPlant
from .pipeline.jobs.frames.model import fit as fit
from .pipeline.jobs.frames.replay import BacktestResult as BacktestResult
from .pipeline.jobs.frames.replay import backtest as backtest
