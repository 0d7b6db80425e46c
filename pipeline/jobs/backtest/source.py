"""The steps of an archive that a model can monitor."""

from collections import Counter
from collections.abc import Callable, Iterator

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.wording import counted, listed
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.core.optional import optional_tags

UNKNOWN_LINE = "on a line that the model does not know"


class BacktestSource:
    """The steps to monitor. Bad input ends them and is kept in `refusal`, as a runner would log it and try again."""

    def __init__(self, archive: Archive, model: PlantModel, optional: frozenset[str] | None = None) -> None:
        """`optional` are the tags that the archive may lack, by default those that the model can do without."""
        archive.optional = optional_tags(model) if optional is None else optional
        self.steps = 0
        self.refusal: str | None = None
        self._archive, self._model = archive, model

    def blocks(self, progress: Callable[[float], None] | None = None) -> Iterator[Steps]:
        try:
            for block in _known_steps(self._archive, self._model, progress):
                self.steps += len(block.steps)
                yield block
        except InputError as error:
            self.refusal = str(error)


def _known_steps(archive: Archive, model: PlantModel, progress: Callable[[float], None] | None) -> Iterator[Steps]:
    """The archive's blocks. Those of unknown lines go into its tally, and an archive with no others is refused."""
    unknown: Counter[str] = Counter()
    used = False
    for block in archive.blocks(progress):
        if not model.serves(block.line):
            unknown[block.line] += len(block.steps)
        elif len(block.steps):
            used = True
            yield block
    files = listed(archive.paths, 3)
    if unknown:
        found = "no line column" if list(unknown) == [DEFAULT_LINE] else f"the lines {listed(sorted(unknown))}"
        if not used:
            raise InputError(f"{files}: the data has {found}, but the model was fitted for {listed(list(model.lines))}")
        archive.tally.rows[UNKNOWN_LINE] += unknown.total()
        archive.tally.note(
            f"Not monitored: {counted(len(unknown), 'line')} that the history did not have ({listed(sorted(unknown))})."
        )
        for line in unknown:
            archive.tally.reject(UNKNOWN_LINE, files, None, text=line)
    if not used:
        raise InputError(f"{files}: there is no reading to monitor. {archive.tally.in_one_line()}")
