"""The plant file: its keys, and reading it with errors that name the line."""

from stagewatch.pipeline.plant_file.load import Plant, load_plant

__all__ = ["Plant", "load_plant"]
