import msgspec
import numpy as np
import pytest

from stagewatch.charts.catalogue.conformance import ConformanceError, check_chart, conformance_cases
from stagewatch.charts.catalogue.registry import make_chart
from stagewatch.charts.catalogue.univariate.cusum import Cusum
from stagewatch.charts.core.contract import Scores
from stagewatch.charts.core.samples import Samples
from stagewatch.charts.design.laws import Law


@pytest.mark.parametrize(("name", "check"), conformance_cases())
def test_every_registered_chart_conforms(name, check):
    check_chart(name, only=check)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("shewhart", {"rules": [2, 3, 4]}),
        ("conditional_t2", {"unchanged": [2]}),
        ("arima_glrt", {"order": [2, 0, 0], "faults": ["step", "spike", "ramp"], "shape": [0, 0.5, 1]}),
        ("arima_glrt", {"ar": [0.3], "ma": [0.2], "faults": ["step", "spike"]}),
        ("adaptive_t2", {"lags": 4}),
    ],
)
@pytest.mark.slow
def test_charts_conform_with_other_parameters(name, parameters):
    check_chart(make_chart(name, parameters))


class Forgetful(Cusum, frozen=True):
    def update(self, constants, state, samples, ceiling):
        return super().update(constants, self.start(samples.reference, constants), samples, ceiling)


class Secretive(Cusum, frozen=True, dict=True):
    def start(self, reference, constants):
        self.__dict__.clear()
        return {}

    def update(self, constants, state, samples, ceiling):
        kept = self.__dict__.setdefault("kept", super().start(samples.reference, constants))
        return super().update(constants, kept, samples, ceiling)


class ResetByHoles(Cusum, frozen=True):
    def update(self, constants, state, samples, ceiling):
        rows = []
        for row in samples.values:
            state["memory"][np.isnan(row)] = 0
            rows.append(super().update(constants, state, Samples(row[None], samples.reference), ceiling))
        return Scores(*map(np.concatenate, zip(*rows, strict=True)))


class Negative(Cusum, frozen=True):
    def update(self, constants, state, samples, ceiling):
        statistic, stages = super().update(constants, state, samples, ceiling)
        return Scores(statistic - 1, stages)


class Unbounded(Cusum, frozen=True):
    def update(self, constants, state, samples, ceiling):
        return super().update(constants, state, samples, np.inf)


class Mistaken(Cusum, frozen=True):
    def law(self, reference, limit, shift):
        return Law(super().law(reference, limit, shift).hazards * 0.8, "guess")


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        (Negative, "scores"),
        (Forgetful, "blocks"),
        (Secretive, "restores"),
        (ResetByHoles, "missing"),
        (Unbounded, "faults"),
        (Mistaken, "run_lengths"),
    ],
)
def test_a_broken_chart_fails_the_check_for_its_flaw(kind, check):
    with pytest.raises(ConformanceError, match=f"fails the check '{check}'"):
        check_chart(msgspec.convert({}, kind), only=check)
