"""Lays out the plant as boxes and arrows, from left to right. Lengths are pixels."""

from collections import Counter
from graphlib import TopologicalSorter
from typing import NamedTuple

from stagewatch.charts.layout import Layout, Stage

BOX_HEIGHT = 92
_GAP, _ROW_GAP, _MARGIN = 36, 16, 3
_PAGE_WIDTH = 1080
_ARC = 26


class Box(NamedTuple):
    stage: Stage
    x: int
    y: int


class Flow(NamedTuple):
    """`arrows` are SVG paths."""

    width: int
    height: int
    box_width: int
    boxes: list[Box]
    arrows: list[str]


def lay_out(layout: Layout) -> Flow:
    """A stage's column is the length of the longest path that leads to it."""
    after = {stage.name: stage.after for stage in layout.stages}
    column: dict[str, int] = {}
    for name in TopologicalSorter(after).static_order():
        column[name] = max((column[upstream] + 1 for upstream in after[name]), default=0)
    columns, rows = max(column.values()) + 1, Counter(column.values())
    width = min(420, max(140, (_PAGE_WIDTH + _GAP - 2 * _MARGIN) // columns - _GAP))
    leaps = any(column[name] - column[upstream] > 1 for name in after for upstream in after[name])
    pitch, top, tallest = BOX_HEIGHT + _ROW_GAP, _MARGIN + _ARC * leaps, max(rows.values())
    boxes: dict[str, Box] = {}
    placed: Counter[int] = Counter()
    for stage in layout.stages:
        at = column[stage.name]
        y = top + placed[at] * pitch + (tallest - rows[at]) * pitch // 2
        boxes[stage.name] = Box(stage, _MARGIN + at * (width + _GAP), y)
        placed[at] += 1
    arrows = [_arrow(boxes[upstream], box, width) for name, box in boxes.items() for upstream in after[name]]
    size = columns * (width + _GAP) - _GAP + 2 * _MARGIN, top + tallest * pitch - _ROW_GAP + _MARGIN
    return Flow(*size, width, list(boxes.values()), arrows)


def _arrow(source: Box, target: Box, width: int) -> str:
    """Between neighbouring columns, from side to side; otherwise over the top of the boxes between."""
    left, right = source.x + width, target.x - 2
    start, end = source.y + BOX_HEIGHT // 2, target.y + BOX_HEIGHT // 2
    if right - left <= _GAP:
        return f"M{left},{start} C{left + 16},{start} {right - 22},{end} {right},{end}"
    return f"M{left},{start - 16} h10 V{_ARC // 2} H{right - 18} V{end - 16} H{right}"
