"""The jobs behind `faults`. A `change` is empty, or a fault's name and its new one, which is empty to forget it."""

from collections.abc import Sequence

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import local_clock
from stagewatch.charts.core.wording import counted, quoted
from stagewatch.charts.known.examples import KnownFault
from stagewatch.pipeline.cases.case import CaseQuery, new_act
from stagewatch.pipeline.cases.store import open_cases
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.outputs import write_file
from stagewatch.pipeline.jobs.live.steer import CommandSender, connected
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.model_file import load_earlier_model
from stagewatch.transforms.core.commands import this_user


def faults_of_model(plant: Plant, path: str, change: Sequence[str]) -> None:
    model = load_earlier_model(path, plant)
    if change:
        model = model.knowing(model.known.renaming(change[0], change[1]))
        write_file(path, model.to_bytes())
    _show(model.known.listed(), plant.timezone)
    if change:
        terminal.say(f"Wrote model {model.id} to {path}.", "bold")


def faults_of_job(plant_file: str, change: Sequence[str], by: str | None, wait: bool) -> None:
    with connected(plant_file) as (plant, connection):
        with JobReader(connection, plant.layout.plant) as reader:
            known = reader.require_state().known
        if not change:
            _show(known, plant.timezone)
            for trouble in reader.troubles():
                terminal.warn(trouble)
            return
        name, new_name = change
        if name.casefold() not in (fault.name.casefold() for fault in known):
            raise InputError(f"the job knows no fault called {quoted([name])}; `stagewatch faults` lists them")
        if plant.database.exists():
            _rename_cases(plant, name, new_name, by or this_user())
        CommandSender(plant, connection, by, "", wait).rename(name, new_name)


def _rename_cases(plant: Plant, name: str, new_name: str, by: str) -> None:
    """Or else the labels that they give would bring the old name back."""
    with open_cases(plant) as store:
        for verdict in "fault", "instrument":
            for case in store.search(CaseQuery(verdict=verdict)):
                if case.name.casefold() == name.casefold():
                    store.note(case.id, new_act(by, verdict=verdict, name=new_name, advice=new_name and case.advice))


def _show(faults: Sequence[KnownFault], zone: str) -> None:
    if faults:
        rows = (
            (each.name, each.examples, local_clock(each.seen, zone)[:16], ", ".join(each.sensors), each.advice)
            for each in faults
        )
        terminal.table(["name", "examples", f"last ({zone})", "shows in", "advice"], rows, right=["examples"])
    terminal.say(f"{counted(len(faults), 'known fault')}.", "bold")
