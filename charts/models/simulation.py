"""A synthetic plant for any layout, with faults whose truth is known.

Each sensor follows x[t] = φ x[t-1] + Σ β upstream[t - delay] + Σ γ input[t] + noise[t], the cascade of Kim (2014).
The coefficients follow from the sensors' names, so that every seed gives another run of the same plant.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Literal, NamedTuple

import numpy as np
from scipy.signal import lfilter

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout

FaultKind = Literal[
    "process_shift", "level_step", "sensor_bias", "spike", "drift", "wear", "variance", "stuck", "silent"
]

_BLOCK_VALUES = 500_000
_WARM_UP_STEPS = 500
_SHARED_NOISE = 0.3  # the correlation of the noise within a stage
_INPUT_MEMORY = 0.99
_QUICKENING = 1.5  # wear ends e to this power times as fast as it began


class Fault(NamedTuple):
    """A fault of `steps` steps from row `start`. `name` is a sensor's, or for `silent` a stage's.

    `size` is in standard deviations of the sensor's noise; for `variance` it multiplies that deviation.

    process_shift: a constant enters the sensor's equation, builds up, and flows downstream.
    level_step: the true value jumps and stays, and downstream follows.
    drift: as process_shift, but rising in a straight line to `size`. wear: the same, but it quickens.
    sensor_bias, spike: the reading is wrong, and the process is not affected.
    stuck: the reading repeats. silent: the stage sends nothing.
    """

    kind: FaultKind
    name: str
    start: int
    steps: int
    size: float = 4.0


class _Link(NamedTuple):
    source: int
    delay: int
    weight: float


def simulate(
    layout: Layout,
    steps: int,
    faults: Sequence[Fault] = (),
    seed: int | Sequence[int] = 0,
    levels: Mapping[str, tuple[float, float]] | None = None,
) -> Floats:
    """Readings, (steps, columns). `levels` gives a column's mean and its noise's deviation; otherwise 100 and 1."""
    return np.vstack([np.empty((0, len(layout.columns))), *simulate_blocks(layout, steps, faults, seed, levels)])


def simulate_blocks(
    layout: Layout,
    steps: int,
    faults: Sequence[Fault] = (),
    seed: int | Sequence[int] = 0,
    levels: Mapping[str, tuple[float, float]] | None = None,
) -> Iterator[Floats]:
    """The same readings in blocks, with flat memory."""
    for fault in faults:
        check_fault(layout, steps, fault)
    cascade = _Cascade(layout, faults, seed)
    mean, spread = np.array([(levels or {}).get(c.name) or _level(layout, c.name) for c in layout.columns]).T
    size = max(1000, _BLOCK_VALUES // len(mean))
    for start in range(-_WARM_UP_STEPS - sum(stage.delay_steps for stage in layout.stages), steps, size):
        block = cascade.advance(start, min(size, steps - start))[max(0, -start) :]
        if len(block):
            yield mean + spread * block


def check_fault(layout: Layout, steps: int, fault: Fault) -> None:
    """Refuse a fault that this plant, or a run this long, cannot have."""
    what, known = ("stage", layout.stages) if fault.kind == "silent" else ("sensor", layout.sensors)
    if all(part.name != fault.name for part in known):
        examples = ", ".join(part.name for part in known[:8])
        raise InputError(f"{fault.kind} needs a {what}, such as {examples}; {fault.name!r} is none")
    if not 0 <= fault.start < steps:
        raise InputError(f"the {fault.kind} of {fault.name} starts outside the run")
    if fault.steps < 1:
        raise InputError(f"the {fault.kind} of {fault.name} must last a period at least")


def stage_of(layout: Layout, fault: Fault) -> str:
    """The stage in which a fault begins."""
    if fault.kind == "silent":
        return fault.name
    return next(stage.name for stage in layout.stages if any(sensor.name == fault.name for sensor in stage.sensors))


def _level(layout: Layout, name: str) -> tuple[float, float]:
    """A mean and a spread; those of `running_when`'s sensor keep the plant running."""
    rule = next((when for when in layout.gauges if when.sensor == name), None)
    if rule is None:
        return 100.0, 1.0
    low = rule.above if rule.above is not None else (rule.below or 0.0) - 200
    high = rule.below if rule.below is not None else low + 200
    return (low + high) / 2, (high - low) / 200


class _Cascade:
    """The plant's state, in deviations from the mean and in units of each sensor's noise."""

    def __init__(self, layout: Layout, faults: Sequence[Fault], seed: int | Sequence[int]) -> None:
        self._rng = np.random.default_rng(seed)
        self._faults = faults
        self._column = {sensor.name: i for i, sensor in enumerate(layout.columns)}
        self._members = {stage.name: [self._column[s.name] for s in stage.sensors] for stage in layout.stages}
        self._stage = np.repeat(np.arange(len(layout.stages)), [len(stage.sensors) for stage in layout.stages])
        traits = np.array([np.random.default_rng(zlib.crc32(name.encode())).random(2) for name in self._column])
        self._memory = 0.4 + 0.2 * traits[:, 0]
        self._memory[len(self._stage) :] = _INPUT_MEMORY
        self._links = self._connect(layout, gain=0.8 + 0.15 * traits[:, 1])
        sources = {column: [link.source for link in links] for column, links in enumerate(self._links)}
        self._order = list(TopologicalSorter(sources).static_order())
        self._past = np.zeros((len(self._column), 1 + max(stage.delay_steps for stage in layout.stages)))
        self._held: dict[Fault, float] = {}

    def _connect(self, layout: Layout, gain: Floats) -> list[list[_Link]]:
        """Pair the sensors of neighbouring stages in turn. A gain under 1 keeps a long chain from growing."""
        links: list[list[_Link]] = [[] for _ in self._column]
        for index, stage in enumerate(layout.stages):
            own = self._members[stage.name]
            feeds: dict[int, list[int]] = {column: [] for column in own}
            for upstream in (self._members[name] for name in stage.after):
                for k in range(max(len(own), len(upstream))):
                    feeds[own[k % len(own)]].append(upstream[k % len(upstream)])
            for column, sources in feeds.items():
                weight = gain[column] * (1 - self._memory[column]) / max(1, len(sources))
                links[column] += [_Link(source, stage.delay_steps, weight) for source in sources]
            for k, source in enumerate(layout.inputs):
                links[own[(index + k) % len(own)]].append(_Link(self._column[source.name], 0, 0.05))
        return links

    def advance(self, start: int, steps: int) -> Floats:
        """The readings of rows `start` onwards, (steps, columns)."""
        columns, kept, sensors = *self._past.shape, len(self._stage)
        draws = self._rng.standard_normal((steps, columns + len(self._members))).T
        drive = draws[:columns].copy()
        drive[:sensors] = (1 - _SHARED_NOISE) ** 0.5 * drive[:sensors] + _SHARED_NOISE**0.5 * draws[columns:][
            self._stage
        ]
        active = [fault for fault in self._faults if fault.start < start + steps and start <= fault.start + fault.steps]
        for fault in sorted(active, key=lambda fault: fault.kind != "variance"):
            self._disturb(fault, drive, np.arange(start, start + steps) - fault.start)
        state = np.hstack([self._past, drive])
        for column in self._order:
            for link in self._links[column]:
                drive[column] += link.weight * state[link.source, kept - link.delay : kept - link.delay + steps]
            memory = self._memory[column]
            state[column, kept:] = lfilter([1], [1, -memory], drive[column], zi=[memory * state[column, kept - 1]])[0]
        self._past = state[:, -kept:].copy()
        readings = state[:, kept:].T.copy()
        for fault in sorted(active, key=lambda fault: (fault.kind == "silent", fault.kind == "stuck")):
            self._misread(fault, readings[max(0, fault.start - start) : fault.start + fault.steps - start])
        return readings

    def _disturb(self, fault: Fault, drive: Floats, age: Ints) -> None:
        """Add a process fault to what drives the equations. `age` counts each row's steps since the fault began."""
        if fault.kind == "silent":
            return
        column = self._column[fault.name]
        on = (age >= 0) & (age < fault.steps)
        if fault.kind == "process_shift":
            drive[column] += fault.size * on
        elif fault.kind == "level_step":
            drive[column] += fault.size * (on - self._memory[column] * ((age >= 1) & (age <= fault.steps)))
        elif fault.kind == "drift":
            drive[column] += fault.size * on * (age + 1) / fault.steps
        elif fault.kind == "wear":
            share = on * (age + 1) / fault.steps
            drive[column] += fault.size * np.expm1(_QUICKENING * share) / np.expm1(_QUICKENING)
        elif fault.kind == "variance":
            drive[column, on] *= fault.size

    def _misread(self, fault: Fault, rows: Floats) -> None:
        """Put a sensor fault into the rows that it covers."""
        if fault.kind in ("sensor_bias", "spike"):
            rows[:, self._column[fault.name]] += fault.size
        elif fault.kind == "stuck" and len(rows):
            column = self._column[fault.name]
            rows[:, column] = self._held.setdefault(fault, rows[0, column])
        elif fault.kind == "silent":
            rows[:, self._members[fault.name]] = np.nan
