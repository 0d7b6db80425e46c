"""What episodes may do to a line's baselines. Nothing else reads or writes their state, but for the filter itself."""

from collections.abc import Sequence

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats
from stagewatch.charts.models.baseline import LEVEL, SQUARE, UNKNOWN, VARIANCE

ONE_STEP, LEVELS = MODELS = range(2)
Normal = list[list[float]]  # one sensor's LEVEL, VARIANCE and SQUARE, for each of the MODELS
Sensors = Sequence[int] | Flags


class Baselines:
    """Those of both residual models in one mode. Each model's are in units of its `scale`."""

    def __init__(self, parts: dict[str, Arrays], mode: int) -> None:
        self._states = parts[f"cascade{mode}"]["baseline"][0], parts[f"levels{mode}"]["baseline"][0]

    def levels(self, model: int) -> Floats:
        return self._states[model][:, LEVEL].copy()

    def noise(self, model: int) -> Floats:
        """The standard deviations about the levels."""
        return np.sqrt(np.maximum(self._states[model][:, SQUARE], 1))

    def uncertain(self) -> Flags:
        """The sensors whose levels are estimates, and not the fit's."""
        return self._states[LEVELS][:, VARIANCE] > 0

    def normal(self, sensor: int) -> Normal:
        return [state[sensor, : SQUARE + 1].tolist() for state in self._states]

    def with_normals(self, normals: dict[int, Normal]) -> Floats:
        """A copy of the states, (MODELS, sensors, columns), as if these sensors were restored."""
        states = np.array(self._states)
        for sensor, normal in normals.items():
            states[:, sensor, : SQUARE + 1] = normal
        return states

    def restore(self, sensor: int, normal: Normal, more_variance: Sequence[float] = (0, 0)) -> None:
        """Go back to an earlier `normal`, which may have grown less certain since."""
        for state, kept, more in zip(self._states, normal, more_variance, strict=True):
            state[sensor, : SQUARE + 1] = kept
            state[sensor, VARIANCE] += more

    def find_levels(self, sensors: Sensors) -> None:
        """Take these sensors' levels from their next readings."""
        for state in self._states:
            state[sensors, VARIANCE] = UNKNOWN

    def set_noise(self, model: int, sensors: Sensors, noise: Floats | float) -> None:
        self._states[model][sensors, SQUARE] = np.square(noise)

    def widen(self, model: int, sensors: Sensors, factor: float) -> None:
        """Allow for so many times the noise. That fades again as the readings prove calmer."""
        self.set_noise(model, sensors, factor * self.noise(model)[sensors])
