"""The job behind `read`, for archives."""

from collections.abc import Sequence

from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.read.writer import writing_steps
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.archives.read import Archive


def read_archive(plant: Plant, data: Sequence[str], out: str) -> None:
    """Write the steps of `data` into the folder `out`, and say what was not used."""
    archive = Archive(data, plant.layout, plant.archive)
    with writing_steps(out, plant.layout) as writer, terminal.progress("Reading") as advance:
        for block in archive.blocks(advance):
            writer.words = archive.words
            writer.add(block)
        writer.reject(archive.tally.rejects)
    for line in archive.tally.lines():
        terminal.say(line)
    terminal.say(writer.sentence(out), "bold")
