"""`stagewatch read`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def read(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    data: Annotated[
        list[str] | None, Argument(metavar="[DATA]...", help="Archives: files, folders or patterns.")
    ] = None,
    *,
    out: Annotated[str, Option(metavar="DIR", help="The folder for steps.parquet and rejects.jsonl.")],
    capture: Annotated[
        str | None, Option(metavar="FILE", help="Instead of archives: Kafka records, as `kcat -J` prints them.")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            "--from", metavar="TIME", help="Instead of archives: the `opcua` server's history from then, or 7d ago."
        ),
    ] = None,
    end: Annotated[str | None, Option("--to", metavar="TIME", help="The end of that history; by default now.")] = None,
) -> None:
    """Write the steps as they were understood, so that you can check them.

    steps.parquet has the time in UTC, the line, and a column for each sensor and input. rejects.jsonl has examples
    of what was not used.

    \b
    Example:
      stagewatch read plant.yaml history.csv --out understood
      stagewatch read plant.yaml --capture records.jsonl --out understood
      stagewatch read plant.yaml --from 2026-01-01 --to 2026-01-31 --out history
    """
    from stagewatch.charts.core.errors import InputError
    from stagewatch.pipeline.plant_file import load_plant

    if bool(data) + bool(capture) + bool(start) != 1 or (end and not start):
        raise InputError("give either archives or --capture FILE, or --from TIME for the plant file's `opcua` server")
    plant = load_plant(plant_file)

    from stagewatch.pipeline.common.outputs import refuse_overwriting
    from stagewatch.pipeline.jobs.read.writer import OUTPUTS

    refuse_overwriting((Path(out, name) for name in OUTPUTS), [plant_file, *(data or [str(capture)])])
    if capture:
        from stagewatch.pipeline.jobs.read.capture import read_capture

        read_capture(plant, capture, out)
    elif start:
        from stagewatch.pipeline.jobs.bridge.source import require_extra
        from stagewatch.pipeline.jobs.live.logs import start_logging

        require_extra("opcua")
        start_logging()
        from stagewatch.pipeline.jobs.bridge.opcua.export import read_history

        read_history(plant, start, end, out)
    elif data:
        from stagewatch.pipeline.jobs.read.archive import read_archive

        read_archive(plant, data, out)
