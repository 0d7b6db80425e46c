"""`stagewatch console`."""

from typing import Annotated

from typer import Argument, Option

DEFAULT_PORT = "8470"


def console(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    listen: Annotated[
        str, Option(metavar="[HOST:]PORT", help="Where to serve the page; on loopback without a host.")
    ] = DEFAULT_PORT,
    token_file: Annotated[
        str | None, Option(metavar="FILE", help="Holds a token with which the page may write notes, accept and pause.")
    ] = None,
    host_name: Annotated[
        list[str] | None, Option(metavar="NAME", help="A name under which people reach the page. Repeatable.")
    ] = None,
) -> None:
    """Serve a live page of the plant's state, until stopped.

    It reads Kafka, so it serves a job on any runner, and it keeps the episodes in the plant's database. Without a
    token the page is read-only.

    \b
    Example:
      stagewatch console plant.yaml
    """
    from stagewatch.pipeline.jobs.live.topics import connection_for
    from stagewatch.pipeline.plant_file import load_plant
    from stagewatch.transforms.kafka.stop import Stop

    plant = load_plant(plant_file)
    connection, stop = connection_for(plant), Stop.on_signals()

    from stagewatch.pipeline.common.tokens import read_token
    from stagewatch.pipeline.jobs.console.controls import SHORTEST_TOKEN
    from stagewatch.pipeline.jobs.console.job import run_console
    from stagewatch.pipeline.jobs.live.logs import start_logging

    token = None if token_file is None else read_token(token_file, SHORTEST_TOKEN)
    start_logging()
    run_console(plant, connection, address=listen, token=token, names=host_name or (), stop=stop)
