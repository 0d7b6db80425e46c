"""`stagewatch faults`."""

from typing import Annotated

from typer import Option

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.commands.steering import By, PlantFile, Wait


def faults(
    plant_file: PlantFile,
    model: Annotated[str | None, Option(metavar="FILE", help="Those of this model file, not of the job.")] = None,
    rename: Annotated[
        tuple[str, str] | None, Option(metavar="NAME NEW", help="Rename one. A name that is taken merges the two.")
    ] = None,
    forget: Annotated[str | None, Option(metavar="NAME", help="Forget one.")] = None,
    by: By = None,
    wait: Wait = False,
) -> None:
    """List the known faults, or rename or forget one.

    \b
    Example:
      stagewatch faults plant.yaml --rename "Strainer" "Strainer plugged"
    """
    from stagewatch.charts.known.examples import LONGEST_NAME
    from stagewatch.pipeline.jobs.cases.faults import faults_of_job, faults_of_model
    from stagewatch.pipeline.plant_file import load_plant

    if rename and forget is not None:
        raise InputError("give --rename or --forget, not both")
    change = [" ".join(name.split()) for name in rename or (() if forget is None else (forget, ""))]
    if rename and not (0 < len(change[1]) <= LONGEST_NAME and change[1].isprintable()):
        raise InputError(f"a fault's name has 1 to {LONGEST_NAME} printable characters")
    if model is None:
        faults_of_job(plant_file, change, by, wait)
    else:
        faults_of_model(load_plant(plant_file), model, change)
