"""A diagnosis in words that an operator can act on."""

from datetime import date
from typing import NamedTuple

from stagewatch.charts.core.alarms import Fault, FaultyVariable
from stagewatch.charts.core.times import local_clock
from stagewatch.charts.diagnosis.contract import CLOSE_CALL, GRADUAL, Cause
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.signatures import BIAS, DRIFT, LEVEL

_MOST_TOLD = 3
_NOUNS = (
    "a process shift",
    "a real step in level",
    "a sensor bias",
    "a sensor drift",
    "a process drift",
    "a spike",
    "more noise",
)


class Place(NamedTuple):
    """A watched variable: its name, unit and stage, the index of that stage, and its limits."""

    name: str
    unit: str
    stage: str
    stage_number: int
    operating_limits: tuple[float | None, float | None]


class LocalNow(NamedTuple):
    """A record's instant, and the zone in which its message gives times."""

    instant: str
    zone: str


def clock(instant: str, now: LocalNow) -> str:
    """The time of day, with the date only where it is not that of `now`."""
    return local_clock(instant, now.zone).removeprefix(local_clock(*now)[: len("2026-01-31 ")])


def day(instant: str, now: LocalNow) -> str:
    """Such as `3 March`, with the year only where it is not that of `now`."""
    then, today = (date.fromisoformat(local_clock(each, now.zone)[:10]) for each in (instant, now.instant))
    return f"{then.day} {then:%B}" + f" {then.year}" * (then.year != today.year)


def tells_sensor_from_process(model: ModeModel, cause: Cause) -> bool:
    """The signatures of the two differ only by the model's dynamics, which are inexact for a sensor that wanders."""
    return cause.kind != GRADUAL and not model.levels.wander.rate[cause.variable]


def told_fault(model: ModeModel, cause: Cause) -> Fault:
    """A sensor is blamed only where that can be told. Otherwise the record says just that the variable has moved."""
    unsure = cause.fault == "sensor_bias" and not tells_sensor_from_process(model, cause)
    return "process_shift" if unsure else cause.fault


def describe(
    model: ModeModel, causes: list[Cause], variables: tuple[FaultyVariable, ...], places: list[Place], now: LocalNow
) -> str:
    first, rival = causes[0], causes[0].close_rival
    if rival and (rival.variable != first.variable or tells_sensor_from_process(model, first)):
        text = f"{finding(variables[0], now)}. {_alternative(first, places)}"
    else:
        text = finding(variables[0], now) + _advice(model, causes, places)
    text += "".join(f" Also, {finding(variable, now)}." for variable in variables[1:_MOST_TOLD])
    more = len(variables) - _MOST_TOLD
    return text + (f" {more} more variable{'s are' if more > 1 else ' is'} off too." if more > 0 else "")


def runner_up(cause: Cause, places: list[Place]) -> str:
    """The next best explanation, and how it compares."""
    if cause.rival is None:
        return ""
    place, margin = places[cause.rival.variable], cause.rival.margin
    odds = "about as likely" if margin < 2 else "less likely" if margin < CLOSE_CALL else "far less likely"
    return f"{_NOUNS[cause.rival.kind].capitalize()} in {place.name} ({place.stage}) is {odds}."


def amount(size: float, unit: str) -> str:
    """Without its sign."""
    return (f"{abs(size):,.0f} {unit}" if 1000 <= abs(size) < 1e9 else f"{abs(size):.3g} {unit}").strip()


def finding(variable: FaultyVariable, now: LocalNow) -> str:
    """A size is against the expected level, and the reading itself may have gone the other way with the load."""
    size, up, since = amount(variable.shift, variable.unit), variable.shift > 0, clock(variable.onset, now)
    what = {
        "process_shift": f"is {size} {'above' if up else 'below'} its expected level since",
        "sensor_bias": f"reads {size} {'high' if up else 'low'} since",
        "drift": f"has drifted {size} {'above' if up else 'below'} its expected level since",
        "spike": f"spiked {size} {'up' if up else 'down'} at",
        "variance": f"is noisier by {size} (standard deviation) since",
    }[variable.fault]
    return f"{variable.name} in {variable.stage} {what} {since}"


def _advice(model: ModeModel, causes: list[Cause], places: list[Place]) -> str:
    cause, *others = causes
    stage = places[cause.variable].stage
    if any(places[other.variable].stage != stage and other.shown[0] <= cause.shown[1] for other in others):
        return "; another stage moved as early, so the origin is not certain."
    if cause.became == "drift":
        return "; it kept moving after it was found, so check the sensor and the process."
    if cause.fault == "variance":
        return "; check for hunting or a failing sensor."
    if cause.fault == "spike":
        return ", and came straight back."
    if cause.became or not tells_sensor_from_process(model, cause):
        return "; the readings cannot tell whether the sensor or the process has moved, so check both."
    if cause.kind in (BIAS, DRIFT) and not others:
        return "; the rest of the line does not follow, so check the sensor first."
    if cause.kind in (BIAS, DRIFT):
        return "; check the sensor and the process, since others have moved too."
    return "; the process itself has moved, so check this stage."


def _alternative(cause: Cause, places: list[Place]) -> str:
    rival = cause.rival
    assert rival is not None
    if rival.variable != cause.variable:
        other = places[rival.variable]
        return f"The evidence cannot yet separate this from {_NOUNS[rival.kind]} in {other.name} ({other.stage})."
    if {cause.kind, rival.kind} == {BIAS, LEVEL} and rival.margin < 0.02:
        return "No other sensor follows it, so a sensor bias cannot be told from a real step: check both."
    return f"The evidence cannot yet separate {_NOUNS[cause.kind]} from {_NOUNS[rival.kind]}."
