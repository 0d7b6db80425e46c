"""The two diagnoses of a signal: by the faults' signatures, and by Kim's step-down."""

import numpy as np

from stagewatch.charts.catalogue.step_down import step_down
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import (
    CLOSE_CALL,
    FAULTS,
    GRADUAL,
    VARIANCE,
    Cause,
    Diagnosis,
    DiagnosisWindow,
    Rival,
)
from stagewatch.charts.diagnosis.isolation import Term, explain
from stagewatch.charts.diagnosis.sizes import size_of
from stagewatch.charts.diagnosis.unread import blind_spot
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.signatures import PROCESS, SPIKE

MOST_CAUSES = 8
_REMNANT = 0.2  # of a shift; what is left of a fault that has all but passed
_STEADY, _STEADY_ROWS = 8.0, 6  # readings that keep so many deviations to one side have moved, and do not swing
_CLEAR = 1.25  # times the threshold; a weaker cause has too vague an onset to be called the origin


def by_signatures(model: ModeModel, look: DiagnosisWindow, earlier: list[Cause]) -> list[Cause]:
    terms, evidence = explain(model, look.weighted)
    by_variable: dict[int, list[Term]] = {}
    for term in terms:
        by_variable.setdefault(term.variable, []).append(term)
    known = {cause.variable: cause for cause in earlier}
    causes = _better_than(terms[0].z, model, look, earlier)
    for variable, own in by_variable.items():
        old = known.get(variable)
        if own[0].z <= model.cause_threshold and causes and (not old or variable in causes):
            continue
        cause = _cause(model, look, own)
        if (hidden := blind_spot(model, look.weighted[-look.row - 1 :], own[0])) is not None:
            cause.rival = Rival(hidden, PROCESS, 0.0)
        elif own[0] is terms[0]:
            cause.rival = _rival(own[0], evidence)
        causes[variable] = _revised(look, old, cause, own) if old else cause
    return ranked(model, list(causes.values()) or earlier)


def by_step_down(model: ModeModel, look: DiagnosisWindow, earlier: list[Cause]) -> list[Cause]:
    """Kim's adaptive step-down takes every fault for a step in the residuals' mean."""
    present, reference = np.isfinite(look.weighted), model.charts.residual
    found = step_down(np.where(present, np.where(present, look.weighted, 0) @ reference.correlation, np.nan), reference)
    causes = _better_than(max(found.statistics, default=0) ** 0.5, model, look, earlier)
    named = {cause.variable: cause.named_row for cause in earlier}
    age = len(look.steps) - 1 - int(found.onset)
    for variable, size, statistic in zip(found.variables, found.shifts, found.statistics, strict=True):
        term = Term(int(variable), PROCESS, age, float(size), float(statistic) ** 0.5)
        if term.variable not in causes and (not causes or term.z > model.cause_threshold):
            causes[term.variable] = cause = _cause(model, look, [term])
            cause.named_row = named.get(term.variable, look.row)
    return ranked(model, list(causes.values())) or earlier or by_signatures(model, look, [])


DIAGNOSES: dict[str, Diagnosis] = {"signatures": by_signatures, "step_down": by_step_down}


def ranked(model: ModeModel, causes: list[Cause]) -> list[Cause]:
    """The origin first, then by strength.

    The strongest cause is often only where a fault shows most. Effects come later and lie downstream, so the origin
    is the clear cause that showed first, and of several at once, the one furthest upstream.
    """
    by_strength = sorted(causes, key=lambda cause: -cause.z)
    if clear := [cause for cause in by_strength if cause.z > _CLEAR * model.cause_threshold]:
        earliest = min(cause.shown[1] for cause in clear)
        first = [cause for cause in clear if cause.shown[0] <= earliest]
        origin = min(first, key=lambda cause: model.cascade.depths[cause.variable])
        by_strength = [origin, *(cause for cause in by_strength if cause is not origin)]
    return by_strength[:MOST_CAUSES]


def _better_than(z: float, model: ModeModel, look: DiagnosisWindow, earlier: list[Cause]) -> dict[int, Cause]:
    """A cause that beats the best that the residuals now show, by its variable.

    That is a brief fault which has faded, and which noise would replace; or else a level that has left its range.
    """
    if faded := max((cause for cause in earlier if cause.z > z), key=lambda cause: cause.z, default=None):
        return {faded.variable: faded}
    strength = np.abs(look.departures) * model.cause_threshold
    if strength.max() <= max(z, model.cause_threshold) or z > _CLEAR * model.cause_threshold:
        return {}
    sensor = int(strength.argmax())
    rows = np.flatnonzero(np.isfinite(look.levels[:, sensor]))
    if not len(rows):
        return {}
    levels = look.levels[rows, sensor]
    near = np.flatnonzero(levels[:-1] * np.sign(levels[-1]) < model.levels.scale[sensor])
    age = len(look.steps) - 1 - int(rows[near[-1] + 1 if len(near) else 0])
    return {sensor: _at_age(look, Term(sensor, GRADUAL, age, 0.0, float(strength[sensor])), float(levels[-1]), 0.0)}


def _revised(look: DiagnosisWindow, old: Cause, new: Cause, terms: list[Term]) -> Cause:
    """The better of two looks at one variable. A fault that has passed, or gone unread, keeps what was known of it."""
    unread = not np.isfinite(look.weighted[old.named_row - look.row :, old.variable]).any()
    undone = any(term.size * old.size < 0 and look.row - term.age > old.named_row for term in terms)
    if {old.kind, new.kind} & {SPIKE, VARIANCE} or abs(new.shift) > 1.5 * abs(old.shift):
        undone = False
    undone |= old.kind != VARIANCE and abs(new.shift) < _REMNANT * abs(old.shift) and new.kind != VARIANCE
    if unread or undone or new.z < 0.9 * old.z:
        return old
    new.named_row = old.named_row
    if new.onset_row > old.named_row:  # a later swing of the same fault fits better, but is not its onset
        new.onset = old.onset
    return new


def _cause(model: ModeModel, look: DiagnosisWindow, terms: list[Term]) -> Cause:
    first = terms[0]
    latest = look.levels[-min(first.age + 1, _STEADY_ROWS) :, first.variable]
    noise = max(latest.std(), model.levels.scale[first.variable])
    if first.kind == VARIANCE and len(latest) > 2 and abs(latest.mean()) > _STEADY * noise:
        # In a smooth sensor's residuals, a large step is a few wild values. Its readings show what it is.
        size = float(latest.mean() / model.cascade.scale[first.variable])
        terms = [Term(first.variable, PROCESS, first.age, size, first.z)]
    return _at_age(look, terms[0], *size_of(model, look, terms))


def _at_age(look: DiagnosisWindow, term: Term, shift: float, before: float) -> Cause:
    age = min(term.age, look.row)
    return Cause(
        variable=term.variable,
        kind=term.kind,
        onset=int(look.steps[-1 - age]),
        onset_row=look.row - age,
        named_row=look.row,
        size=term.size,
        shift=shift,
        z=term.z,
        before=before,
    )


def _rival(term: Term, evidence: Floats) -> Rival:
    others = evidence.copy()
    others[term.variable, [fault == FAULTS[term.kind] for fault in FAULTS[: others.shape[1]]]] = -np.inf
    best = evidence[term.variable, term.kind]
    # Doubt about the variable matters more than doubt about the kind, so it is told first.
    elsewhere = np.delete(others, term.variable, axis=0).max(initial=-np.inf)
    if best - elsewhere < CLOSE_CALL:
        others[term.variable] = -np.inf
    variable, kind = divmod(int(others.argmax()), others.shape[1])
    return Rival(variable, kind, float(best - others[variable, kind]))
