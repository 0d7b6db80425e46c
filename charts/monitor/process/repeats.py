"""Signals that are no new fault: an open fault's effects, more of a trend's creep, and an accepted move's return."""

import numpy as np

from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.models.baseline import LEVEL
from stagewatch.charts.monitor.baselines import LEVELS
from stagewatch.charts.monitor.process import tracking
from stagewatch.charts.monitor.process.departure import SHORTEST_MEAN, TOLERANCE
from stagewatch.charts.monitor.process.episode import LOOKS, Episode
from stagewatch.charts.monitor.scoring import Scorer
from stagewatch.charts.monitor.trend.episodes import Trends

_SPREADING_ROWS = 40  # for so long after a fault has changed, what it reaches next belongs to it
_MENDED = 8  # a repair leaves at most this part of a displacement
_UNDONE = 0.3, 1.6  # the shares of an accepted move between which a move the other way may be its return


def is_effect(scorer: Scorer, episode: Episode, sensor: int) -> bool:
    """Whether a signal in this sensor is an effect of the episode's fault."""
    row = scorer.row - 1
    if not episode.record:
        return False
    unread = np.isnan(scorer.layers[-_SPREADING_ROWS:, LEVELS, episode.variables]).sum(axis=0) >= SHORTEST_MEAN
    # A fault that has been growing for long may pause for long.
    pause = max(_SPREADING_ROWS, (episode.changed_row - episode.first_row) // 2)
    pause += scorer.model.delays[sensor, episode.variables].max(initial=0)
    is_spreading = row - episode.changed_row <= pause
    if sensor in episode.held(scorer.mode) and (is_spreading or unread.any()):
        return True
    return is_spreading and bool(scorer.model.effects[sensor, episode.variables].any())


def is_creep(scorer: Scorer, trends: Trends, episode: Episode, cause: Cause) -> bool:
    """Whether the baselines have only fallen a little behind an open trend, or its sensor has been mended."""
    j = cause.variable
    if cause.fault in ("spike", "variance") or not (trend := trends.foresee(j)):
        return False
    scale, baselines = scorer.model.levels.scale[j], scorer.baselines()
    _, move, expected = tracking.measure(scorer, episode, cause)
    expected, noise = expected - baselines.levels(LEVELS)[j] * scale, TOLERANCE * scale * baselines.noise(LEVELS)[j]
    if scorer.row - 1 < episode.signal_row + LOOKS[-1]:  # the reading that gave the signal was a high one
        noise *= 2
    level = baselines.levels(LEVELS)[j] * scale + move - trend.offset
    is_foreseen = abs(level - trend.level) < max(abs(move) / 2, noise) and abs(move) < max(abs(level) / 2, noise)
    is_mended = abs(level) < max(min(trend.limit, abs(move)) / 2, min(abs(trend.level), abs(move)) / _MENDED)
    # Fouling changes a gain, so its displacement goes up and down with the load.
    swing = 2 * abs(trend.level) * min(np.nanmax(np.abs(trend.predictions - expected)) / (abs(expected) or 1), 0.5)
    is_returning = cause.fault == "drift" and move * level < 0 and abs(move) < abs(level) / 2
    is_gradual = is_foreseen or is_returning
    return bool(is_mended or abs(move) < swing or (is_gradual and not tracking.jumped(scorer, cause)))


def is_return(scorer: Scorer, accepted: list[Episode], cause: Cause) -> bool:
    """Whether this cause takes back its sensor's last accepted move, unless that has faded away since."""
    sensor = cause.variable
    last = next((episode for episode in reversed(accepted) if sensor in episode.variables), None)
    if not last or not (move := last.causes[last.variables.index(sensor)].shift):
        return False
    if before := last.normal.get(scorer.mode, {}).get(sensor):
        standing = scorer.baselines().levels(LEVELS)[sensor] - before[LEVELS][LEVEL]
        if standing * scorer.model.levels.scale[sensor] / move < _UNDONE[0]:
            return False
    return bool(_UNDONE[0] < -cause.shift / move < _UNDONE[1])
