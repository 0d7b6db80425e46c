"""The job behind `note`."""

from stagewatch.charts.core.times import format_instant, local_clock
from stagewatch.pipeline.cases.case import Act, Case
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.cases.keeper import caught_up
from stagewatch.pipeline.plant_file import Plant


def run_note(plant: Plant, episode_id: str, act: Act | None) -> None:
    """The act is kept whether or not Kafka answers. A name then reaches the job later."""
    with caught_up(plant) as (store, teach):
        case = store.note(episode_id, act) if act else store.require(episode_id)
        _show(case, plant.timezone)
        if not (act and act.verdict):
            return
        is_sent, has_signature = teach(), any(record.signature for record in store.records(case.id))
        if act.name and not has_signature:
            terminal.warn("the episode has no signature, as it is about missing data or not yet ten steps old")
        elif act.name and is_sent:
            terminal.say("The name has been sent to the job.", "bold")
        elif act.name:
            terminal.warn("the name is kept; the console, `note` or `episodes` sends it to the job once Kafka answers")


def _show(case: Case, zone: str) -> None:
    terminal.say(f"{local_clock(format_instant(case.raised), zone)}: {case.diagnosis.message}")
    if case.acts:
        rows = ((local_clock(format_instant(act.time), zone)[:19], act.by, _told(act)) for act in case.acts)
        terminal.table([f"when ({zone})", "who", "what"], rows)


def _told(act: Act) -> str:
    verdict = ": ".join(filter(None, [(act.verdict or "").replace("_", " "), act.name, act.advice]))
    parts = "Acknowledged." * act.acknowledge, verdict and f"Closed as {verdict}.", " ".join(act.text.split())
    return " ".join(filter(None, parts))
