"""`stagewatch init`."""

import sys
from typing import Annotated

from typer import Argument, Option


def init(
    data: Annotated[
        list[str] | None,
        Argument(metavar="[DATA]...", help="Archives: files, folders or patterns. Or an OPC UA server's address."),
    ] = None,
    topics: Annotated[
        list[str] | None,
        Option("--topic", metavar="NAME", help="Instead of archives: a Kafka topic to sample. Repeatable."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of `archive`, such as timezone; of `opcua` for a server; of `kafka` with --topic. Repeatable.",
        ),
    ] = None,
) -> None:
    """Print a draft plant file for an archive, a server or a live topic, with its sensors and period detected.

    \b
    Example:
      stagewatch init history.csv --set timezone=Europe/Berlin > plant.yaml
      stagewatch init opc.tcp://server:4840 --set folder=Mill > plant.yaml
      stagewatch init --topic gateway --set bootstrap_servers=kafka:9092 > plant.yaml
    """
    from stagewatch.charts.core.errors import InputError
    from stagewatch.charts.core.wording import plain

    if topics and not data:
        from stagewatch.pipeline.jobs.draft_topics import draft_from_topics

        text, notes = draft_from_topics(topics, settings or ())
    elif data and len(data) == 1 and data[0].lower().startswith("opc.tcp:") and not topics:
        from stagewatch.pipeline.jobs.bridge.source import require_extra
        from stagewatch.pipeline.jobs.live.logs import start_logging

        require_extra("opcua")
        start_logging()
        from stagewatch.pipeline.jobs.bridge.opcua.draft import draft_from_server

        text, notes = draft_from_server(data[0], settings or ())
    elif data and not topics:
        from stagewatch.pipeline.plant_file.draft import draft_plant_file

        text, found = draft_plant_file(data, settings or ())
        notes = found.tally.lines()
    else:
        raise InputError("give either archives or --topic NAME")
    sys.stdout.buffer.write(text.encode())  # YAML is UTF-8, whatever the terminal's encoding
    sys.stdout.flush()
    for line in notes:
        print(plain(line), file=sys.stderr)
