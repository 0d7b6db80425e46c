"""What `run` and `replay` ask of a plant file. Light to import."""

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.kafka.connection import Connection


def connection_for(plant: Plant) -> Connection:
    """Refuses a plant file whose topics or credentials cannot work, before anything connects."""
    try:
        fed = {feed.stage for feed in plant.feeds}
        if lacking := [stage.name for stage in plant.layout.stages if stage.name not in fed]:
            raise InputError(f"the stage {lacking[0]} has no `topic`; with Kafka, every stage needs one")
        connection = Connection.of(plant.kafka, plant.layout.plant, plant.folder)
        written = [connection.alarms_topic, connection.rejects_topic, connection.scores_topic]
        written += [connection.status_topic, connection.plots_topic]
        for feed in plant.feeds:
            if feed.topic in (*written, connection.commands_topic):  # by their default names
                raise InputError(f"the topic {feed.topic} carries readings, so the job cannot also write to it")
        if connection.commands_topic in written or connection.alarms_topic in written[3:]:
            raise InputError(
                "kafka: `commands_topic`, `status_topic` and `alarms_topic` each need a topic of their own"
            )
        connection.client_settings()
    except InputError as error:
        raise InputError(f"{plant.path}: {error}") from None
    return connection
