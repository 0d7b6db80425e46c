"""The stages of a draft, from the tags' names and from which tags follow which, and the stops of each."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.times import Duration
from stagewatch.charts.fitting.flow import FoundStage, find_flow
from stagewatch.pipeline.plant_file.areas import OTHER_AREA, areas
from stagewatch.pipeline.plant_file.stops import Stops, find_stops

_SURE = 15.0  # standard errors; about twice what it takes for a link to be found at all
_TOGETHER = 0.8  # of the time that either is stopped
_FEWEST_TO_STOP = 3  # tags of an area, without which its gauge has too few to bear it out


class DraftStage(NamedTuple):
    """`evidence` says why it comes `after` those stages. The columns of `stops` are the plant's."""

    name: str
    sensors: list[Sensor]
    after: tuple[str, ...] = ()
    delay: Duration = Duration(0)
    evidence: str = ""
    stops: Stops | None = None


class FlowSheet(NamedTuple):
    """`by_names`: whether the tags' names gave the stages. `running`: the readings without those of any stop."""

    stages: list[DraftStage]
    stops: Stops | None
    by_names: bool
    running: Floats


def flow_sheet(sensors: list[Sensor], readings: Floats, period_ms: int) -> FlowSheet:
    """`readings`: (steps, sensors)."""
    named = areas([sensor.name for sensor in sensors])
    labels = list(dict.fromkeys(named or ()))
    groups = None if named is None else np.array([labels.index(area) for area in named])
    whole, own, running = find_stops(readings), dict[str, Stops](), readings.copy()
    for k, area in enumerate(labels):
        columns = np.flatnonzero(groups == k)
        if len(columns) >= _FEWEST_TO_STOP and (stops := find_stops(readings[:, columns])):
            own[area] = stops._replace(column=int(columns[stops.column]))
    # One gauge serves only if every area stops with it. Otherwise it would leave running areas unwatched.
    large = [area for k, area in enumerate(labels) if np.sum(groups == k) >= _FEWEST_TO_STOP and area != OTHER_AREA]
    if whole and all(area in own and _together(readings, own[area], whole) for area in large):
        own = {}
    else:
        whole = None
    if whole:
        running[_stopped(readings, whole)] = np.nan
    for area, stops in own.items():
        running[np.ix_(_stopped(readings, stops), np.flatnonzero(groups == labels.index(area)))] = np.nan

    found = find_flow(running, groups)
    names = [named[stage.columns[0]] if named else f"stage-{k + 1}" for k, stage in enumerate(found)]
    stages = [
        DraftStage(
            name=name if len(found) > 1 else "process",
            sensors=[sensors[j] for j in stage.columns],
            after=tuple(names[k] for k in stage.after),
            delay=Duration(stage.links[0].delay * period_ms if stage.links else 0),
            evidence=_evidence(stage, sensors),
            stops=own.get(name),
        )
        for name, stage in zip(names, found, strict=True)
    ]
    return FlowSheet(stages, whole, named is not None, running)


def _stopped(readings: Floats, stops: Stops) -> Flags:
    """The rows of the stops, and of the settling after each."""
    return np.convolve(readings[:, stops.column] <= stops.above, np.ones(2 * stops.settle + 2))[: len(readings)] > 0


def _together(readings: Floats, one: Stops, other: Stops) -> bool:
    first, second = _stopped(readings, one), _stopped(readings, other)
    return bool((first & second).sum() > _TOGETHER * (first | second).sum())


def _evidence(stage: FoundStage, sensors: list[Sensor]) -> str:
    if not stage.links:
        return ""
    link, followers = stage.links[0], len({link.target for link in stage.links})
    return (
        f"{'sure' if link.strength > _SURE else 'likely'}: {sensors[link.target].name!r} follows "
        f"{sensors[link.source].name!r} by {link.strength:.0f} standard errors, and {followers} of its "
        f"{len(stage.columns)} tags have such a link"
    )
