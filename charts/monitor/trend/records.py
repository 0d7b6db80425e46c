"""A trend episode's record."""

from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm, Fault, FaultyStage, FaultyVariable, Forecast
from stagewatch.charts.core.times import parse_instant, roughly
from stagewatch.charts.diagnosis.sentences import LocalNow, amount, clock, finding
from stagewatch.charts.diagnosis.sizes import limit_ahead, severity
from stagewatch.charts.monitor.records import Records, rounded
from stagewatch.charts.monitor.trend.forecast import Course

_DAY_MS = 86_400_000
_LAST_INSTANT = 253_402_214_400_000  # the last day that a date can name


class Displacement(NamedTuple):
    """expected: the sensor's fitted level in the latest block. usual: the same over the window, whatever the load."""

    sensor: int
    shift: float
    expected: float
    usual: float
    course: Course


def trend_record(records: Records, step: int, displacements: list[Displacement]) -> Alarm:
    """The record that would raise an episode at `step`. A second displacement is the first one's rival."""
    variables, now = tuple(_variable(records, each) for each in displacements), records.time(step)
    first, place = variables[0], records.places[displacements[0].sensor]
    return records.record(
        ("trend", first.name, step),
        event="raised",
        category="trend",
        time=now,
        onset=first.onset,
        fault=first.fault,
        stages=tuple(map(FaultyStage, dict.fromkeys(variable.stage for variable in variables))),
        variables=variables,
        message=_message(variables, limit_ahead(place.operating_limits, first.shift), records.local(now)),
        severity=severity(records.fitted.usual, displacements[0].sensor, first, place.operating_limits),
    )


def _variable(records: Records, found: Displacement) -> FaultyVariable:
    course, period, forecast = found.course, records.layout.period_ms, None
    limit = limit_ahead(records.places[found.sensor].operating_limits, found.shift)
    is_short_of_it = limit is not None and (limit - found.usual - course.level) * found.shift > 0
    if limit is not None and is_short_of_it and (arrival := course.arrival(limit - found.usual)):
        time, earliest, latest = (records.time(round(min(each, _LAST_INSTANT // period))) for each in arrival)
        forecast = Forecast(float(limit), time, earliest, latest if np.isfinite(arrival.latest) else None)
    fault: Fault = "drift" if course.is_moving else "process_shift"
    variable = records.variable(found.sensor, fault, course.onset, found.shift, found.expected)
    return msgspec.structs.replace(variable, rate=rounded(course.rate * _DAY_MS / period, 3), forecast=forecast)


def _message(variables: tuple[FaultyVariable, ...], limit: float | None, now: LocalNow) -> str:
    first, *rivals = variables
    assert first.rate is not None and first.actual is not None
    text = finding(first, now)
    if first.fault == "drift":
        text += f", and is {'rising' if first.rate > 0 else 'falling'} by {amount(first.rate, first.unit)} a day"
    if forecast := first.forecast:
        soonest, likely, latest = (
            time and roughly(parse_instant(time) - parse_instant(now.instant))
            for time in (forecast.earliest, forecast.time, forecast.latest)
        )
        text += f". It will reach its limit of {forecast.limit:g} {first.unit}".rstrip()
        text += f" in about {likely}, at {clock(forecast.time, now)} ({soonest} to {latest or 'never'})"
    elif limit is not None and (first.actual - limit) * first.shift >= 0:
        text += f". It is past its limit of {limit:g} {first.unit}".rstrip()
    if rivals:
        other = f"{rivals[0].name} in {rivals[0].stage}"
        return f"{text}. The readings cannot yet tell this from a move of {other}, so check both."
    if first.fault != "drift":
        return f"{text}. It has stayed there, so find the cause, or accept it if it was meant."
    return f"{text}. Look for wear, fouling or a drifting instrument."
