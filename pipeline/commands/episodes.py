"""`stagewatch episodes`."""

from typing import Annotated

from typer import Option

from stagewatch.pipeline.commands.steering import PlantFile


def episodes(
    plant_file: PlantFile,
    since: Annotated[
        str | None, Option(metavar="TIME", help="A length of time back, such as 12h, or a time in the plant's zone.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="The same for the end.")] = None,
    line: Annotated[str | None, Option(metavar="NAME", help="Only this line's.")] = None,
    stage: Annotated[str | None, Option(metavar="NAME", help="Only those that name this stage.")] = None,
    sensor: Annotated[str | None, Option(metavar="NAME", help="Only those that name this sensor.")] = None,
    verdict: Annotated[
        str | None, Option(metavar="KIND", help="Only fault, instrument, intended, false_alarm or none.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print each episode with its notes, one a line.")] = False,
    labels: Annotated[str | None, Option(metavar="FILE", help="Write the faults, for `fit` and `compare`.")] = None,
    report: Annotated[str | None, Option(metavar="FILE", help="Write a page for a handover or a review.")] = None,
) -> None:
    """Search past and open episodes, the newest first.

    They are in the plant's database, which this first brings up to date from Kafka.

    \b
    Example:
      stagewatch episodes plant.yaml --since 30d --sensor PT-204
    """
    from stagewatch.pipeline.jobs.cases.episodes import new_query, run_episodes
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)
    query = new_query(plant, since, until, line=line, stage=stage, sensor=sensor, verdict=verdict)
    run_episodes(plant, query, json, labels, report)
