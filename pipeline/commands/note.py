"""`stagewatch note`."""

from typing import Annotated

from typer import Argument, Option

from stagewatch.pipeline.commands.steering import By, PlantFile


def note(
    plant_file: PlantFile,
    episode: Annotated[str, Argument(metavar="ID", help="The episode's id, as `alarms` and `episodes` list it.")],
    text: Annotated[str, Argument(metavar="[TEXT]", help="A note on it.", show_default=False)] = "",
    acknowledge: Annotated[bool, Option("--acknowledge", "--ack", help="Say that you have seen it.")] = False,
    verdict: Annotated[
        str | None, Option(metavar="KIND", help="Close it as fault, instrument, intended or false_alarm.")
    ] = None,
    name: Annotated[str, Option(metavar="TEXT", help="The fault's name, which the running job then learns.")] = "",
    advice: Annotated[str, Option(metavar="TEXT", help="What to do when that fault comes back.")] = "",
    by: By = None,
) -> None:
    """Acknowledge an episode, write on it, or say what it was. None of that changes what is normal.

    With only an id, it shows what has been said.

    \b
    Example:
      stagewatch note plant.yaml 9764b1d767849294 --name "Strainer plugged" --advice "clean strainer S-101"
    """
    from stagewatch.pipeline.cases.case import new_act
    from stagewatch.pipeline.jobs.cases.note import run_note
    from stagewatch.pipeline.plant_file import load_plant
    from stagewatch.transforms.core.commands import this_user

    act = None
    if text or acknowledge or verdict or name or advice:
        act = new_act(by or this_user(), acknowledge=acknowledge, text=text, verdict=verdict, name=name, advice=advice)
    run_note(load_plant(plant_file), episode, act)
