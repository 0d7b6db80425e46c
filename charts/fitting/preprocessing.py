"""From one line's blocks of steps to its `History`, screened as the monitor would screen them."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Exclusion, Layout, Sensor
from stagewatch.charts.fitting import curves
from stagewatch.charts.fitting.history import History
from stagewatch.charts.fitting.pooling import centre_lines
from stagewatch.charts.fitting.record import Record
from stagewatch.charts.fitting.recurring import Recurrence, as_recurrences, find_recurrences
from stagewatch.charts.fitting.sensors import FEWEST_CHANGES, SensorProfile, profile_of
from stagewatch.charts.screening.kinds import Angles, InputTerms
from stagewatch.charts.screening.screen import ALWAYS, MARGIN, STRAIGHT_BY_CHANCE, Screen
from stagewatch.charts.screening.states import KnownStates

_RARE_REPEATS = 0.05  # where repeats are rarer than this, one is likelier to be a frozen sensor than chance
_MOST_FILLS = 3  # straight stretches in a history; a tag with more is interpolated all the time
_SINGLE_PRECISION = 2.0**-22
_STEPS_IN_A_QUANTUM = 3  # so that one step of a coarse sensor is never an alarm by itself
_FINEST = 1e-3  # a sensor that others determine exactly is still only trusted to this share of its movement


class Preprocessed(NamedTuple):
    """offsets: by line, what has been taken off each watched sensor to bring a pool's lines to one level.

    running_shares: of the plant's running time, for each stage that stops by itself.
    """

    history: History
    angles: Angles
    states: KnownStates
    stopped_steps: int
    excluded_steps: int
    running_steps: int
    offsets: dict[str, Floats]
    recurrences: list[Recurrence]
    running_shares: dict[str, float]


class _Rules(NamedTuple):
    """One column's entries in the `Screen`, and whether its last value is held."""

    trusted_repeats: int = ALWAYS
    stuck_after: int = ALWAYS
    longest_gap: int = ALWAYS
    held: bool = True


def preprocess(layout: Layout, blocks: list[Steps], exclusions: list[Exclusion]) -> Preprocessed:
    whole, columns = Record(layout, blocks, exclusions), layout.columns
    # What is rare, such as a state or the longest gap, is learned from all rows, one column at a time.
    profiles = [profile_of(whole.running(j)) for j in range(len(columns))]
    states, (rows, lines) = _known_states(layout, whole), whole.rows_to_learn()
    kept = rows.given & rows.watched
    values = rows.values if kept.all() else rows.values[kept]
    if rows.idle.any():
        values = np.where(rows.idle[kept], np.nan, values)
    watched = _watched(layout, profiles)
    inputs, terms = _inputs(layout, profiles, values, watched)
    rules = [_rules(profiles[j], columns[j].on_change) for j in watched]
    rules += [_input_rules(profiles[j], columns[j], j in (*watched, *inputs[:i])) for i, j in enumerate(inputs)]
    trusted_repeats, stuck_after, longest_gap, held = map(np.array, zip(*rules, strict=True))
    bounds = np.searchsorted(watched, np.cumsum([0, *(len(stage.sensors) for stage in layout.stages)]))
    source = np.array(watched + inputs)
    straight = [
        _straight(values[:, j], profiles[j]) if rule.trusted_repeats == 0 else -1.0
        for j, rule in zip(source, rules, strict=True)
    ]
    screen = Screen(source, trusted_repeats, stuck_after, longest_gap, bounds, np.array(straight))
    fresh = screen.apply(screen.start(), rows, ALWAYS).fresh
    terms.apply(fresh)
    own = np.r_[np.ones(len(watched), bool), ~np.isin(inputs, watched)]  # a sensor's bend is no input
    recurrences = find_recurrences(fresh if own.all() else fresh[:, own], len(watched), kept)
    known = as_recurrences(recurrences)
    known.apply(known.start(), rows.steps, fresh, rows.restarts)
    modes = rows.values[:, [tag.name for tag in columns].index(layout.mode.name)] if layout.mode else None
    offsets = dict(zip(whole.lines, centre_lines(fresh, len(watched), lines, kept, modes), strict=True))

    names = [stage.name for stage in layout.stages]
    upstream = np.array([[name in stage.after for name in names] for stage in layout.stages], np.int64)
    sorter = TopologicalSorter({k: np.flatnonzero(row).tolist() for k, row in enumerate(upstream)})
    history = History(
        layout=layout,
        steps=rows.steps,
        values=rows.values,
        fresh=fresh,
        usable=kept,
        restarts=rows.restarts,
        screen=screen,
        terms=terms,
        held=held,
        finest=np.array([_finest(profiles[j]) for j in watched]),
        upstream=upstream,
        order=np.array([*sorter.static_order()]),
    )
    counts = whole.stopped_steps, whole.excluded_steps, int(whole.kept.sum())
    shares = {
        stage.name: min(whole.running_share(columns.index(sensor)) for sensor in stage.sensors)
        for stage in layout.stages
        if stage.running_when
    }
    return Preprocessed(history, whole.angles, states, *counts, offsets, recurrences, shares)


def _watched(layout: Layout, profiles: list[SensorProfile]) -> list[int]:
    """The sensors that change often enough to be modelled, and those that never do, for which any move is news."""
    numbers = [j for j, sensor in enumerate(layout.sensors) if sensor.kind != "state" and sensor != layout.mode]
    if not any(profiles[j].changes >= FEWEST_CHANGES for j in numbers):
        raise InputError(f"no sensor changes {FEWEST_CHANGES} times in the history, so there is nothing to fit")
    constant = {j for j in numbers if profiles[j].constant and profiles[j].readings >= FEWEST_CHANGES}
    return [j for j in numbers if profiles[j].changes >= FEWEST_CHANGES or j in constant]


def _inputs(
    layout: Layout, profiles: list[SensorProfile], values: Floats, watched: list[int]
) -> tuple[list[int], InputTerms]:
    """The source of each of the model's columns after the sensors: the plain inputs, and then their terms."""
    first = len(layout.sensors)
    moving = [j for j in range(first, first + len(layout.inputs)) if profiles[j].changes]
    plain = [j for j in moving if layout.columns[j].kind != "state"]
    terms = [(j, code, 1) for j in moving if j not in plain for code in curves.state_codes(values[:, j])]
    for stage in () if layout.inputs else layout.stages:
        own = [j for j in watched if layout.sensors[j] in stage.sensors]
        if found := curves.driver(values[:, own]):
            terms += [(own[found[0]], knot, 0) for knot in found[1]]
    bends, ceilings = curves.responses(values[:, watched], values[:, plain])
    first_bend = len(plain) + len(terms)
    terms += [(j, knot, 0) for j, knots in zip(plain, bends, strict=True) for knot in knots]
    mixed = [*range(len(plain)), *range(first_bend, len(plain) + len(terms))]
    mix = np.zeros((len(terms) + len(ceilings), len(plain) + len(terms) + len(ceilings)))
    for ceiling in ceilings:
        mix[len(terms), mixed] = ceiling.weights
        terms.append((plain[ceiling.column], ceiling.knot, 0))
    tilt = [np.mean(values[np.isfinite(values[:, j]), j] > knot) if j in watched else 0 for j, knot, _ in terms]
    knots, exact = np.array([term[1] for term in terms], float), np.array([term[2] for term in terms], np.int64)
    return plain + [term[0] for term in terms], InputTerms(knots, exact, mix, np.array(tilt, float))


def _known_states(layout: Layout, whole: Record) -> KnownStates:
    names = [tag.name for tag in layout.columns]
    mode = names.index(layout.mode.name) if layout.mode else None
    states = {j for j, sensor in enumerate(layout.sensors) if sensor.kind == "state"}
    columns = sorted(states if mode is None else {*states, mode})
    unlimited = None if mode is None else columns.index(mode)
    found = KnownStates.of(whole.columns(columns)[whole.kept], list(range(len(columns))), unlimited)
    return found._replace(columns=np.array(columns, np.int64)[found.columns])


def _rules(profile: SensorProfile, on_change: bool) -> _Rules:
    if profile.constant:
        return _Rules()
    stuck_after = ALWAYS if on_change else MARGIN * (profile.longest_repeat + 2)
    trusted = 0 if profile.slow or profile.repeat_share < _RARE_REPEATS else stuck_after - 1
    return _Rules(
        trusted, stuck_after, ALWAYS if on_change else MARGIN * profile.longest_gap, profile.slow or profile.sparse
    )


def _input_rules(profile: SensorProfile, tag: Sensor, is_term: bool) -> _Rules:
    """A set point may keep its value for ever, so only an input that hardly ever repeats can be stuck."""
    rules = _rules(profile, tag.on_change)._replace(held=True)
    if tag.on_change or profile.repeat_share >= _RARE_REPEATS:
        rules = rules._replace(trusted_repeats=ALWAYS, stuck_after=ALWAYS)
    return rules._replace(stuck_after=ALWAYS, longest_gap=ALWAYS) if is_term else rules  # its input is reported


def _straight(readings: Floats, profile: SensorProfile) -> float:
    """The `Screen`'s tolerance for a straight line. A noisy sensor draws one only where a gap has been filled."""
    tolerance = 1.5 * profile.quantum + _SINGLE_PRECISION * abs(profile.first)
    is_straight = np.abs(np.diff(readings[np.isfinite(readings)], 2)) <= tolerance
    runs = np.diff(np.flatnonzero(np.r_[True, ~is_straight, True])) - 1
    by_chance = runs[runs <= STRAIGHT_BY_CHANCE].sum() < _RARE_REPEATS * len(is_straight)
    is_rare = 2 * is_straight.sum() < len(is_straight) and (runs > STRAIGHT_BY_CHANCE + 1).sum() <= _MOST_FILLS
    return tolerance if by_chance and is_rare and not profile.slow else -1.0


def _finest(profile: SensorProfile) -> float:
    if profile.constant:
        return _FINEST * (abs(profile.first) or 1.0) / 10
    return max(profile.quantum / _STEPS_IN_A_QUANTUM, _FINEST * profile.deviation)
