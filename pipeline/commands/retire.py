"""`stagewatch retire`."""

from typing import Annotated

from typer import Argument

from stagewatch.pipeline.commands.steering import By, Note, PlantFile, Wait


def retire(
    plant_file: PlantFile,
    line: Annotated[str, Argument(metavar="LINE", help="The line's name.")],
    note: Note = "",
    by: By = None,
    wait: Wait = False,
) -> None:
    """Have the running job clear a line's episodes and forget it. A line that sends again starts anew.

    \b
    Example:
      stagewatch retire plant.yaml train-3 --note "dismantled"
    """
    from stagewatch.pipeline.jobs.live.steer import CommandSender, connected

    with connected(plant_file) as (plant, connection):
        CommandSender(plant, connection, by, note, wait).retire(line)
