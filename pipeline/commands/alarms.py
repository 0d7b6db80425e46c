"""`stagewatch alarms`."""

import sys
from typing import Annotated

from typer import Argument, Option

from stagewatch.charts.core.wording import plain


def alarms(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    json: Annotated[bool, Option("--json", help="Print each episode's latest record, one a line.")] = False,
) -> None:
    """List the episodes that are open now, the most severe first, and what is paused or not watched.

    It shows the state that the job publishes, on any runner, and warns if the job's heartbeat has stopped.

    \b
    Example:
      stagewatch alarms plant.yaml
    """
    from stagewatch.pipeline.jobs.live.topics import connection_for
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)
    connection = connection_for(plant)

    from stagewatch.pipeline.jobs.live.logs import start_logging
    from stagewatch.pipeline.jobs.operating.alarms import run_alarms
    from stagewatch.transforms.kafka.clients import Unreachable

    start_logging()
    try:
        run_alarms(plant, connection, json)
    except Unreachable as error:
        sys.exit(f"error: {plain(error)}")
