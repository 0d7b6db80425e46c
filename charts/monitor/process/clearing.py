"""Whether a followed fault is still there, and how many readings it takes to tell."""

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import VARIANCE, Cause
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.fitted.line import MEAN_LENGTHS
from stagewatch.charts.monitor.process.departure import SHORTEST_MEAN, TOLERANCE, Window, departure, distance
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.scoring import Scorer

_CLEAR_Z = 8.0  # a fault is followed on as many readings as give it this z, so that noise does not end it


def window_of(scorer: Scorer, episode: Episode, layers: Floats) -> Window:
    return Window(layers, scorer.row - WINDOW, scorer.first_row, episode.length, scorer.model.spread_by_count)


def departures(
    scorer: Scorer, episode: Episode, accepted: list[Episode]
) -> tuple[list[np.ndarray | None], list[float]]:
    """For each cause: the normal that it is back to, if any, and how far its level is from its own, in its unit."""
    normals = episode.normals(scorer, accepted)
    window = window_of(scorer, episode, scorer.layers)
    back: list[np.ndarray | None] = [None] * len(episode.causes)
    levels = [0.0] * len(episode.causes)
    for normal in normals[::-1]:  # its own normal comes last, and so wins
        ratio, level = departure(window, scorer.row - 1, WINDOW, normal)
        back[normal["cause"]] = normal if ratio < 1 else back[normal["cause"]]
        levels[normal["cause"]] = float(level * scorer.model.levels.scale[normal["sensor"]])
    return back, levels


def has_just_ended(scorer: Scorer, episode: Episode, accept_steps: int) -> bool:
    """Whether the last few readings are back. Where steps are long, `accept_after` comes before a full mean."""
    length = max(accept_steps // 4, 2)
    if length >= episode.length:
        return False
    window = window_of(scorer, episode, scorer.layers)._replace(length=length)
    back = set()
    for normal in episode.normals(scorer, []):
        ratio, level = distance(window, scorer.row - 1, WINDOW, normal)
        cause = episode.causes[normal["cause"]]
        if ratio < 1 and abs(level) * scorer.model.levels.scale[cause.variable] < abs(cause.furthest) / 2:
            back.add(cause.variable)
    return back == set(episode.variables)


def first_length(scorer: Scorer, causes: list[Cause]) -> int:
    """The readings that show these causes clearly, by their diagnosis."""
    strength = max(c.z**2 / (scorer.row - c.onset_row) if c.fault != "spike" else np.inf for c in causes)
    shortest = 4 * SHORTEST_MEAN if causes[0].kind == VARIANCE else SHORTEST_MEAN
    return int(min(max(_CLEAR_Z**2 / max(strength, 1e-9), shortest), MEAN_LENGTHS[-1]))


def length_needed(scorer: Scorer, episode: Episode) -> int:
    """The readings that show the fault clearly. A signal overstates a faint one, so it is measured again."""
    count = min(scorer.row - episode.signal_row, int(MEAN_LENGTHS[-1]))
    window = window_of(scorer, episode, scorer.layers)._replace(length=count)
    z = TOLERANCE * max(departure(window, scorer.row - 1, WINDOW, each)[0] for each in episode.normals(scorer, []))
    return int(min(count * (_CLEAR_Z / max(z, 1.0)) ** 2, MEAN_LENGTHS[-1]))
