"""Each method against a few cells of its paper. The tolerance is ours and the paper's Monte Carlo error."""

import numpy as np
import pytest
from papers import examples, moraes

from stagewatch.charts.catalogue.registry import make_chart
from stagewatch.charts.core.samples import Reference, Samples
from stagewatch.charts.design.limits import Design
from stagewatch.charts.design.simulation import Simulation

LOOP = {"inertia": 0.9, "ar": 0.5}


def design(name, variables, runs=4000, **parameters):
    return Design.of(make_chart(name, parameters), Reference.of(np.eye(variables)), runs)


def assert_close(found, theirs, their_runs=10_000):
    error = np.hypot(found.error, found.deviation / their_runs**0.5)
    assert found.mean == pytest.approx(theirs, abs=3.5 * error + 0.01)


@pytest.mark.parametrize(
    "table", ["exact_limits", "exact_run_lengths", "kim_2_5", "kim_3_3", "kim_4_2", "jiang_10", "moraes_1"]
)
def test_exact_values_and_worked_examples_come_out_to_the_last_digit(table):
    cells = [cell for _, row in getattr(examples, table)() for cell in row]
    assert len(cells) >= 8
    assert [cell for cell in cells if not cell.agrees(1e-5)] == []


@pytest.mark.parametrize(
    ("name", "variables", "parameters", "limit", "shift", "change_after", "theirs"),
    [
        ("acusum", 1, {}, 1.025, 0.5, 0, 63.53),
        ("acusum", 1, {"start_weight": 0}, 0.927, 1, 0, 10.91),
        ("acusum", 1, {"start_weight": 1}, 1.04, 2, 50, 4.61),
        ("acusum_acr", 1, {}, 1.12, 0.5, 0, 54.88),
        ("acusum_acr", 1, {"min_shift": 0.1, "score_ratio": 6.45 / 1.06}, 1.06, 1, 0, 12.01),
        ("masc", 10, {}, 6.03, 0, 0, 200.4),
        ("masc", 2, {"shift": 0.5}, 6.3, 0.5, 0, 28.27),
        ("masc", 10, {}, 6.03, 3, 50, 4.58),
        ("amasc", 10, {}, 6.76, 0, 0, 200.25),
        ("amasc", 2, {}, 8.25, 2, 0, 3.40),
        ("amasc", 5, {"max_shift": 4}, 7.93, 1, 50, 13.64),
        ("mcusum", 10, {}, 14.9, 1, 0, 18.59),
        ("mcusum", 10, {}, 14.9, 1, 50, 15.59),
        ("mc1", 10, {}, 9.55, 1, 0, 12.53),
        ("mc1", 10, {}, 9.55, 2, 50, 7.97),
    ],
)
@pytest.mark.slow
def test_run_lengths_match_kim(name, variables, parameters, limit, shift, change_after, theirs):
    found = design(name, variables, **parameters).run_length(limit, shift * np.eye(variables)[0], change_after)
    assert_close(found, theirs)


@pytest.mark.parametrize(("unchanged", "theirs"), [(0, 27.81), (4, 19.53), (8, 9.36)])
def test_known_unchanged_stages_shorten_the_conditional_t2s_runs_as_in_kim(unchanged, theirs):
    chart = make_chart("conditional_t2", {"unchanged": list(range(1, unchanged + 1))})
    found = Design.of(chart, Reference.of(0.5 * np.eye(10) + 0.5))
    assert found.run_length(found.limit(200), np.arange(10) >= 8).mean == pytest.approx(theirs, rel=0.04)


def test_cmewma_is_within_five_percent_of_kim_and_ahead_of_mewma():
    chart, plain, shift = design("cmewma", 10), design("mewma", 10), np.eye(10)[4]
    found = chart.run_length(chart.limit(200), shift)
    assert found.mean == pytest.approx(15.50, abs=0.05 * 15.50 + 3 * found.error)
    assert found.mean < 0.9 * plain.run_length(plain.limit(200), shift).mean


@pytest.mark.parametrize(
    ("name", "change_after", "theirs"),
    [("vs_mewma", 0, {1: 8.92, 2: 3.35}), ("vs_mspc", 0, {2: 5.85}), ("ewma", 100, {1: 9.26})],
)
@pytest.mark.slow
def test_run_lengths_match_jiang_wang_and_tsung(name, change_after, theirs):
    chart = design(name, 10, runs=10_000)
    limit = chart.limit(200)
    for shift, arl in theirs.items():
        assert_close(chart.run_length(limit, shift * (np.arange(10) < 2), change_after), arl, their_runs=5000)


@pytest.mark.parametrize(
    ("model", "limit", "size", "detected"),
    [
        ({"d": 1, "ma": [0.31, -0.81]}, 3.47, 2, 0.617),
        ({"ar": [0.9]}, 3.33, 3, 0.566),
        ({"ar": [0.8], "ma": [0.5]}, 3.48, 1.5, 0.590),
    ],
)
@pytest.mark.slow
def test_the_glrt_matches_apley_and_shi(model, limit, size, detected):
    chart = design("arima_glrt", 1, runs=2000, **model)
    assert chart.limit(500) == pytest.approx(limit, abs=0.03)
    runs = Simulation(chart.chart, chart.constants, chart.reference, chart.source([size]), limit, 20).run(4000)
    assert np.mean(runs.peaks > limit) == pytest.approx(detected, abs=0.035)


def test_the_glrt_is_equation_8_over_the_onsets_since_its_start():
    readings = np.random.default_rng(0).normal(size=12) + 3
    residuals, signature = readings - 0.9 * np.r_[0, readings[:-1]], np.r_[1, np.full(11, 0.1)]
    plain = [
        max(abs(residuals[end - n : end] @ signature[:n]) / np.linalg.norm(signature[:n]) for n in range(1, end + 1))
        for end in range(1, 13)
    ]
    chart = design("arima_glrt", 1, ar=[0.9])
    state = chart.chart.start(chart.reference, chart.constants)
    scores = chart.chart.update(chart.constants, state, Samples(readings[:, None], chart.reference), np.inf)
    np.testing.assert_allclose(scores.statistic, plain)


@pytest.mark.parametrize(("variables", "history", "limit", "theirs"), [(2, 25, 1.84, 4.6), (4, 50, 2.65, 5.8)])
def test_lin_mewma_with_estimated_parameters_matches_moraes(variables, history, limit, theirs):
    assert moraes.HISTORY[variables] == history
    found = design("lin_mewma", variables).simulated_run_length(limit, moraes.EstimatedSource(2 * np.eye(variables)[0]))
    assert found.mean == pytest.approx(theirs, abs=0.05 + 4 * found.error)


@pytest.mark.parametrize(
    ("name", "parameters", "limit", "shift", "theirs"),
    [
        ("adaptive_t2", {}, 2.792, (0, 0), 200.24),
        ("adaptive_t2", {}, 2.792, (1, 0), 27.93),
        ("adaptive_t2", {"lags": 10, "smoothing": 0.5}, 12.481, (0, 3), 22.88),
        ("adaptive_t2", {"forecast": "one_step"}, 6.176, (2, 0), 14.00),
        ("lagged_t2", {}, 14.122, (1, 0), 57.19),
        ("lagged_t2", {"lags": 10}, 35.558, (0, 3), 29.44),
    ],
)
@pytest.mark.slow
def test_run_lengths_on_a_loop_match_wang_and_tsung(name, parameters, limit, shift, theirs):
    assert_close(design(name, 2, runs=1000, loop=LOOP, **parameters).run_length(limit, shift, 100), theirs)
