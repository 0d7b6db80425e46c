from .jobs.frames.model import FittedPlant as FittedPlant
from .jobs.frames.model import fit as fit
from .jobs.frames.replay import BacktestResult as BacktestResult
from .jobs.frames.replay import backtest as backtest
