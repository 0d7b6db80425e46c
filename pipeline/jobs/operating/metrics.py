"""The job behind `metrics`, which serves those of a job on any runner from its published state."""

import logging

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.live.metrics import serve_metrics
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)


def run_metrics(plant: str, connection: Connection, address: str, stop: Stop) -> None:
    """Returns when `stop` is requested."""
    trouble = clients.Trouble(log, "Kafka answers again")
    with JobReader(connection, plant) as reader:

        def state() -> JobState | None:
            return None if reader.silence() else reader.state

        probes = {"/health": lambda: trouble.cause or "\n".join(reader.troubles())}
        with serve_metrics(address, state, probes) as url:
            log.info("the metrics of %s are at %smetrics", plant, url)
            while not stop.requested:
                try:
                    reader.poll()
                    trouble.clear()
                except (clients.Unreachable, InputError) as error:
                    trouble.note(str(error))
                    stop.sleep(1)
