"""The generalised likelihood ratio test over every variable, signature and onset."""

from typing import Annotated, ClassVar, Literal, get_args

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.contract import Chart, Scores
from stagewatch.charts.core.samples import Reference, Samples
from stagewatch.charts.models import signatures

_Signature = Literal["process_shift", "level_step", "sensor_bias", "drift", "spike"]


class Glrt(Chart, frozen=True):
    """Matches the last `window` residuals against the signature that each fault would leave in them.

    The signatures follow from the fitted model (see `models.signatures`). The statistic is the largest match, in
    standard deviations. Apley and Shi (1999), carried over from one variable to a cascade.

    window: how many steps back a fault may have begun.
    signatures: the kinds of fault to look for.
    """

    name: ClassVar[str] = "glrt"
    side_by_side: ClassVar[bool] = True
    tail_power: ClassVar[float] = 2

    window: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 40
    signatures: Annotated[tuple[_Signature, ...], msgspec.Meta(min_length=1)] = get_args(_Signature)

    def prepare(self, reference: Reference, history: Samples | None) -> Arrays:
        reach = signatures.Reach.of(reference.taps, reference.variables)
        gain = signatures.gains(reference, self.window, history)
        gain[:, :, [kind not in self.signatures for kind in signatures.KINDS]] = 0
        # A spike whose signature is complete has been judged; keeping it would only prolong the signal.
        gain[np.arange(self.window) > reach.lag[reach.first[1:] - 1, None], signatures.SPIKE] = 0
        return {"gain": gain, **reach._asdict()}

    def start(self, reference: Reference, constants: Arrays) -> Arrays:
        return {"recent": np.zeros((reference.variables, self.window - 1), np.float32)}

    def update(self, constants: Arrays, state: Arrays, samples: Samples, ceiling: float) -> Scores:
        reach = signatures.Reach(constants["first"], constants["row"], constants["lag"], constants["weight"])
        recent, model = state["recent"], (reach, constants["gain"], samples.reference.bounds)
        if recent.ndim == 3 and len(recent) > 1:
            stages = signatures.peaks_of_lines(samples.weighted, recent, *model)
        else:
            recent = recent.reshape(recent.shape[-2:])
            scores = signatures.by_variable(samples.weighted, recent)
            recent[:] = scores[:, len(samples.values) :]
            stages = signatures.peaks(scores, 1, *model)
        return Scores(stages.max(axis=0), stages.T)
