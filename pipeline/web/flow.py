"""Lays out the plant as boxes and arrows, from left to right, and on in a further band where it is long.

Lengths are pixels of a wide page, which scales the widths to its own.
"""

import math
from collections import Counter
from graphlib import TopologicalSorter
from typing import NamedTuple

from stagewatch.charts.core.layout import Layout, Stage

BOX_HEIGHT = 78
_GAP, _ROW_GAP, _MARGIN = 36, 12, 3
_PAGE_WIDTH = 1080
_ARC = 26
_MOST_COLUMNS = 6
_TURN = 24  # room at each side for the arrows from one band to the next


class Box(NamedTuple):
    stage: Stage
    x: int
    y: int
    band_top: int


class Flow(NamedTuple):
    """`arrows` are SVG paths."""

    width: int
    height: int
    box_width: int
    box_height: int
    boxes: list[Box]
    arrows: list[str]


def lay_out(layout: Layout) -> Flow:
    """A stage's column is the length of the longest path that leads to it."""
    after = {stage.name: stage.after for stage in layout.stages}
    column: dict[str, int] = {}
    for name in TopologicalSorter(after).static_order():
        column[name] = max((column[upstream] + 1 for upstream in after[name]), default=0)
    rows, depth = Counter(column.values()), max(column.values()) + 1
    bands = math.ceil(depth / _MOST_COLUMNS)
    columns, side = math.ceil(depth / bands), _MARGIN + _TURN * (bands > 1)
    width = min(420, (_PAGE_WIDTH + _GAP - 2 * side) // columns - _GAP)
    leaps = any(column[name] - column[upstream] > 1 for name in after for upstream in after[name])
    pitch, arc, tallest = BOX_HEIGHT + _ROW_GAP, _ARC * (leaps or bands > 1), max(rows.values())
    band_height = arc + tallest * pitch - _ROW_GAP
    boxes: dict[str, Box] = {}
    placed: Counter[int] = Counter()
    for stage in layout.stages:
        at = column[stage.name]
        top = _MARGIN + at // columns * band_height
        y = top + arc + placed[at] * pitch + (tallest - rows[at]) * pitch // 2
        boxes[stage.name] = Box(stage, side + at % columns * (width + _GAP), y, top)
        placed[at] += 1
    arrows = [_arrow(boxes[upstream], box, width) for name, box in boxes.items() for upstream in after[name]]
    size = columns * (width + _GAP) - _GAP + 2 * side, bands * band_height + 2 * _MARGIN
    return Flow(*size, box_width=width, box_height=BOX_HEIGHT, boxes=list(boxes.values()), arrows=arrows)


def _arrow(source: Box, target: Box, width: int) -> str:
    """Between neighbouring columns, from side to side; otherwise along the top of the target's band."""
    left, right = source.x + width, target.x - 2
    start, end = source.y + BOX_HEIGHT // 2, target.y + BOX_HEIGHT // 2
    if source.band_top == target.band_top and right - left <= _GAP:
        return f"M{left},{start} C{left + 16},{start} {right - 22},{end} {right},{end}"
    return f"M{left},{start - 16} h10 V{target.band_top + _ARC // 2} H{right - 18} V{end - 16} H{right}"
