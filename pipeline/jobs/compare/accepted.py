"""The changes that operators have accepted in the running job, by its alarms and its receipts."""

from collections.abc import Iterable

from stagewatch.charts.core.alarms import Alarm
from stagewatch.transforms.core.status import Receipt


def accepted_in_the_job(plant_file: str, model: str) -> set[tuple[str | None, str]]:
    from stagewatch.pipeline.jobs.live.steer import connected
    from stagewatch.pipeline.jobs.operating.job_reader import JobReader

    with connected(plant_file) as (plant, connection), JobReader(connection, plant.layout.plant, history=True) as job:
        return accepted_changes(job.past(), model)


def accepted_changes(records: Iterable[object], model: str) -> set[tuple[str | None, str]]:
    """The line and the sensor of each. One that has left its accepted level in turn is not among them."""
    latest, accepted = dict[str, Alarm](), dict[str | None, bool]()
    for record in records:
        if isinstance(record, Alarm) and record.model == model:
            latest[record.id] = record
        elif isinstance(record, Receipt) and record.outcome == "applied":
            accepted[record.command.episode] = record.command.action == "accept"

    def sensors(alarms: Iterable[Alarm]) -> set[tuple[str | None, str]]:
        return {(alarm.line, variable.name) for alarm in alarms for variable in alarm.variables}

    moving = sensors(alarm for alarm in latest.values() if alarm.category == "trend" and alarm.event != "cleared")
    return sensors(alarm for alarm in latest.values() if accepted.get(alarm.id)) - moving
