"""The Java service that adds KafkaIO to a Python pipeline while it is being built."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from apache_beam.io.kafka import default_io_expansion_service
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.external import ExpansionAndArtifactRetrievalStub
from apache_beam.utils.subprocess_server import SubprocessServer

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.cluster.options import ClusterOptions, is_flink

_MAIN = "org.apache.beam.sdk.expansion.service.ExpansionService"
_FLINK_READ = "--experiments=use_deprecated_read"  # KafkaIO's default, splittable read emits nothing on Flink


def java_on_loopback(jars: str | Path, *options: str) -> list[str]:
    """The command that runs the main class which follows it, such that no other host can reach its ports."""
    launcher = Path(__file__).with_name("OnLoopback.java")
    return ["java", *options, "--add-opens=java.base/java.net=ALL-UNNAMED", "-cp", f"{jars}/*", str(launcher)]


@contextmanager
def expansion_service(options: PipelineOptions) -> Iterator[Any]:
    """The running service that the options name, one started from `--kafka_jars`, or else the jar that Beam fetches."""
    ours = options.view_as(ClusterOptions)
    if ours.kafka_expansion_service:
        yield ours.kafka_expansion_service
        return
    if not shutil.which("java"):
        raise InputError("KafkaIO needs a JDK of version 17 or newer on this machine, or a --kafka_expansion_service")
    arguments = [_FLINK_READ] if is_flink(options) else []
    if not ours.kafka_jars:
        with default_io_expansion_service(arguments) as service:
            yield service
        return
    jars = sorted(Path(ours.kafka_jars).absolute().glob("*.jar"))
    kafka_io = [jar for jar in jars if jar.name.startswith("beam-sdks-java-io-kafka-")]
    if not kafka_io:
        raise InputError(f"--kafka_jars: {ours.kafka_jars} holds no beam-sdks-java-io-kafka jar")
    if is_flink(options):  # KafkaIO runs in Flink's own JVM, which has these jars; the list to stage may not be empty
        arguments += ["--defaultEnvironmentType=EMBEDDED", f"--filesToStage={kafka_io[0]}"]
    command = [*java_on_loopback(jars[0].parent, "-XX:TieredStopAtLevel=1"), _MAIN, "{{PORT}}", *arguments]
    logging.getLogger(SubprocessServer.__module__).setLevel(logging.ERROR)  # it warns of every start and stop
    with SubprocessServer(ExpansionAndArtifactRetrievalStub, command) as service:
        yield service
