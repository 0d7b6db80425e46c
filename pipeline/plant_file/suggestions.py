"""What an archive's readings say of its plant file: each tag's kind, likely inputs, stops, and round durations."""

import re
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.states import state_code
from stagewatch.charts.core.times import Duration
from stagewatch.charts.fitting.flow import standardised
from stagewatch.charts.screening.recognition import is_set_point, missing_codes, recognise_kind
from stagewatch.pipeline.plant_file.keys import RunningWhenKeys
from stagewatch.pipeline.plant_file.stops import Stops
from stagewatch.transforms.archives.found import Found
from stagewatch.transforms.archives.rows import lines_of

_ROUND = [Duration(count * unit) for unit in (1, 1000, 60_000) for count in (1, 2, 3, 5, 10, 15, 20, 30)]
_ROUND = sorted([*_ROUND, *map(Duration, (50, 100, 200, 500))])
_ROUND += [Duration(hours * 3_600_000) for hours in (1, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48)]
_STEPS_TO_ACCEPT = 60
_FEWEST_STEPS_TO_ACCEPT = 10
_SOONEST_ACCEPTED = Duration(5 * 60_000)  # an operator needs time to see an alarm
_LATEST_ACCEPTED = Duration(86_400_000)  # any later, and one false alarm a month would be open for too much of it
_FEWEST_STEPS_TO_SETTLE = 5
_CELLS_COMPARED = 10_000_000
_ROWS_CORRELATED = 5000
_MOST_DRIVERS, _FEWEST_FOLLOWERS = 5, 3
_INPUT_WORDS = re.compile(
    r"\b(sp|setp(oin)?t|set point|soll(wert)?|target|demand|ref(erence)?|cmd|command|load|feed|dos(e|ing)|"
    r"amb(ient)?|outdoor|outside|weather|humidity|wind|rain(fall)?|irradiance|baro(metric)?)\b"
)
_MODE_WORDS = re.compile(r"\b(mode|recipe|grade|product|sku|rezept|sorte)\b")


def as_sensor(tag: Found, period_ms: int) -> Sensor:
    """The tag with its kind and its codes for "no reading"."""
    keys, values = tag.readings
    if tag.states:
        on_change = len(values) > 2 and (tag.interval or 0) > 2 * period_ms and np.mean(np.diff(values) != 0) > 0.9
        return Sensor(tag.name, tag.unit, tag.description, bool(on_change), kind="state", states=tag.states)
    codes = missing_codes(values)
    lines = np.split(_without(values, codes), np.flatnonzero(np.diff(lines_of(keys))) + 1)
    kinds = {recognise_kind(line) for line in lines if len(np.unique(line[np.isfinite(line)][:1000])) > 1}
    kinds = kinds or {recognise_kind(_without(values, codes))}
    # An angle need not wrap on every line, but a counter has to count on all.
    kind = "angle" if "angle" in kinds else kinds.pop() if len(kinds) == 1 else "reading"
    return Sensor(tag.name, tag.unit, tag.description, kind=kind, missing_values=codes)


def accept_after(period_ms: int) -> Duration:
    """A round 60 to 120 steps, and five minutes at least. For long steps it is a day, or ten steps if more."""
    usual = min(_round_up(_STEPS_TO_ACCEPT * period_ms), _LATEST_ACCEPTED)
    return max(_SOONEST_ACCEPTED, usual, Duration(_FEWEST_STEPS_TO_ACCEPT * period_ms))


def side_by_side(tags: list[Found], sensors: list[Sensor], period_ms: int) -> Floats:
    """(steps, tags): each tag's latest value at the times of the most frequent. NaN for counters and angles."""
    times = max((tag.readings.keys for tag in tags), key=len)[: _CELLS_COMPARED // len(tags)]
    held = np.full((len(times), len(tags)), np.nan)
    for column, (tag, sensor) in enumerate(zip(tags, sensors, strict=True)):
        keys, values = tag.readings
        if sensor.kind in ("reading", "state"):
            latest = np.searchsorted(keys, times + period_ms // 2) - 1
            known = (latest >= 0) & (lines_of(keys[latest]) == lines_of(times))
            held[known, column] = _without(values, sensor.missing_values)[latest[known]]
    return held


class Roles(NamedTuple):
    """Tags that may be better used as something else than a sensor, and why. Only the user can tell."""

    inputs: dict[Sensor, str]
    modes: list[str]


def likely_roles(sensors: list[Sensor], readings: Floats) -> Roles:
    roles, followers = Roles({}, []), _followers(readings)
    for column, sensor in enumerate(sensors):
        words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", f"{sensor.name} {sensor.description}").casefold()
        is_set, word = sensor.kind == "reading" and is_set_point(readings[:, column]), _INPUT_WORDS.search(words)
        evidence = ["it holds a few exact values for long"] * is_set
        if word:
            evidence.append(f"it is called {word[0]!r}")
        if count := followers.get(column):
            evidence.append(f"it explains most of the movement of {count:,} other tags")
        if _MODE_WORDS.search(words) and (is_set or sensor.kind == "state"):
            roles.modes.append(sensor.name)
        elif evidence:
            roles.inputs[sensor] = ", and ".join(evidence)
    return roles


def _followers(readings: Floats) -> dict[int, int]:
    """The few tags that explain over half of the variance of several others, and of how many."""
    sample = standardised(readings[:: len(readings) // _ROWS_CORRELATED + 1])
    explained, found = np.square(sample @ sample.T / sample.shape[1]), dict[int, int]()
    explained *= explained > 0.5
    while len(found) < _MOST_DRIVERS:
        best = int(explained.sum(axis=1).argmax())
        group = explained[best] > 0
        if group.sum() <= _FEWEST_FOLLOWERS:
            break
        found[best], explained[group], explained[:, group] = int(group.sum()) - 1, 0, 0
    return found


def running_when(stops: Stops, gauge: Sensor, period_ms: int) -> RunningWhenKeys:
    settle = _round_up(max(2 * stops.settle, _FEWEST_STEPS_TO_SETTLE) * period_ms)
    if states := tuple(word for word in gauge.states if state_code(word) > stops.above):
        return RunningWhenKeys(gauge.name, states=states, settle=settle)
    return RunningWhenKeys(gauge.name, above=stops.above, settle=settle)


def _round_up(milliseconds: int) -> Duration:
    return next((duration for duration in _ROUND if duration >= milliseconds), _ROUND[-1])


def _without(values: Floats, codes: tuple[float, ...]) -> Floats:
    return np.where(np.isin(values, codes), np.nan, values) if codes else values
