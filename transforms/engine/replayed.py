"""The commands that a live job carried out, for a backtest to carry out again at the same steps."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.times import nearest_step, parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.grid import NEVER
from stagewatch.transforms.core.status import Receipt


class Replayed:
    """`models` holds each promoted model by its id. Of two receipts for one command and line, the later counts."""

    def __init__(self, receipts: Iterable[Receipt], models: Mapping[str, PlantModel], period_ms: int) -> None:
        self.models = dict(models)
        self._by_line: dict[str, list[tuple[int, Receipt]]] = {}
        for receipt in {receipt.key: receipt for receipt in receipts}.values():
            if receipt.outcome == "applied" and receipt.line is not None:
                step = nearest_step(parse_instant(receipt.effective), period_ms) if receipt.effective else NEVER
                self._by_line.setdefault(receipt.line, []).append((step, receipt))
        for own in self._by_line.values():
            own.sort(key=lambda entry: (entry[0], parse_instant(entry[1].command.time)))

    def interleaved(self, block: Steps, last_step: int | None) -> Iterator[tuple[list[Receipt], Steps]]:
        """The block in parts, each with the receipts of the commands that take effect just before it."""
        due: dict[int, list[Receipt]] = {0: []}
        for step, receipt in self._by_line.get(block.line, ()):
            row = int(np.searchsorted(block.steps, step))
            if (last_step is None or step > last_step) and row < len(block.steps):
                due.setdefault(row, []).append(receipt)
        for start, end in zip(due, [*list(due)[1:], len(block.steps)], strict=True):
            yield due[start], Steps(block.line, block.steps[start:end], block.values[start:end])
