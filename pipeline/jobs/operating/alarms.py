"""The job behind `alarms`."""

import sys

from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import local_clock
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.state import JobState, OpenEpisode
from stagewatch.transforms.kafka.connection import Connection

_MOST_SHOWN = 50


def run_alarms(plant: Plant, connection: Connection, as_json: bool) -> None:
    """Print the job's state, and warn where it may be out of date."""
    with JobReader(connection, plant.layout.plant) as reader:
        state = reader.require_state()
    if as_json:
        sys.stdout.buffer.writelines(episode.record.to_json() + b"\n" for episode in state.episodes)
    else:
        _show(state, plant.timezone, is_current=not reader.silence())
    for trouble in reader.troubles():
        terminal.warn(trouble)


def _show(state: JobState, zone: str, is_current: bool) -> None:
    trends = [episode for episode in state.episodes if episode.record.category == "trend"]
    alarms = [episode for episode in state.episodes if episode.record.category != "trend"]
    if not is_current:
        then = local_clock(state.heartbeat.time, zone)[:19]
        terminal.say(f"What is open now is not known. This is how it stood at {then} {zone}.")
    if alarms:
        _table(alarms, "open episode", zone)
    elif trends:
        terminal.say("No process or data episode is open.")
    else:
        terminal.say("No episode is open." if is_current else "No episode was open.")
    if trends:
        _table(trends, "open trend", zone)
    for pause in state.pauses[:_MOST_SHOWN]:
        note = f": {pause.note}" if pause.note else "."
        terminal.say(f"Paused: {pause.scope}, until {local_clock(pause.until, zone)[:19]} {zone}, by {pause.by}{note}")
    for each in state.unwatched[:_MOST_SHOWN]:
        terminal.say(each.detail)
    if more := sum(max(len(own) - _MOST_SHOWN, 0) for own in (state.pauses, state.unwatched)):
        terminal.say(f"And {more:,} more that are paused or not watched.")


def _table(episodes: list[OpenEpisode], what: str, zone: str) -> None:
    named_lines = any(episode.record.line != DEFAULT_LINE for episode in episodes)
    rows = (
        [record.id, record.severity, *[record.line] * named_lines, local_clock(raised, zone), record.message]
        for record, raised in ((episode.record, episode.raised) for episode in episodes)
    )
    headers = ["id", "severity", *["line"] * named_lines, f"raised ({zone})", "diagnosis"]
    terminal.table(headers, rows, most=_MOST_SHOWN, whole=["id"])
    terminal.say(f"{counted(len(episodes), what)}.", "bold")
