"""Rejects for the readings of a line that a job does not watch."""

from collections.abc import Iterable

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.times import format_instant
from stagewatch.transforms.core.records import ReadingBlock, Reject

UNKNOWN_LINE = "unknown_line", "the model was fitted line by line, and has none for this line"


def refuse_steps(steps: Steps, period: int) -> list[Reject]:
    kind, reason = UNKNOWN_LINE
    times = map(format_instant, (steps.steps * period).tolist())
    return [Reject(kind=kind, reason=reason, line=steps.line, time=stamp) for stamp in times]


def refuse(blocks: Iterable[ReadingBlock], kind: str, reason: str) -> list[Reject]:
    """A reject for each block, which counts its messages."""
    rejects = []
    for block in blocks:
        count = len(np.unique(block.offsets))
        rejects.append(
            Reject(
                kind=kind,
                reason=reason,
                topic=block.topic or None,
                partition=block.partition,
                offset=int(block.offsets[0]),
                line=block.line,
                time=format_instant(int(block.times[0])),
                count=count,
                last_offset=int(block.offsets[-1]) if count > 1 else None,
                last_time=format_instant(int(block.times[-1])) if count > 1 else None,
            )
        )
    return rejects
