import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout, RunningWhen, Sensor, Stage
from stagewatch.charts.models import simulation
from stagewatch.charts.models.simulation import Fault, simulate

# `mix` is listed before the two branches that feed it.
LAYOUT = Layout(
    "plant",
    1000,
    (
        Stage("feed", (Sensor("F"),)),
        Stage("mix", (Sensor("M"),), after=("left", "right")),
        Stage("left", (Sensor("L1"), Sensor("L2")), after=("feed",), delay_steps=7),
        Stage("right", (Sensor("R"),), after=("feed",), delay_steps=2),
    ),
    inputs=(Sensor("AIR"),),
)
F, M, L1, L2, R, AIR = range(6)


def effect(*faults):
    return simulate(LAYOUT, 400, faults) - simulate(LAYOUT, 400)


def first_moved(change):
    return int(np.flatnonzero(np.abs(change) > 1e-9)[0])


def regression(values):
    """R on its own past, on F two steps before, and on the input."""
    x = values - 100
    return np.linalg.lstsq(np.c_[x[1:-1, R], x[:-2, F], x[2:, AIR]], x[2:, R])[:2]


def test_a_process_shift_flows_downstream_after_each_delay():
    change = effect(Fault("process_shift", "F", 100, 200, 3))
    assert [first_moved(change[:, column]) for column in (F, R, M, L1, L2)] == [100, 102, 102, 107, 107]
    memory = change[101, F] / 3 - 1
    assert change[299, F] == pytest.approx(3 / (1 - memory))
    assert np.abs(change[-1]).max() < 1e-9


def test_a_fault_reaches_neither_upstream_nor_another_branch():
    change = effect(Fault("process_shift", "R", 100, 50))
    assert np.flatnonzero(change.any(axis=0)).tolist() == [M, R]


def test_a_level_step_holds_its_size_and_downstream_follows():
    change = effect(Fault("level_step", "R", 100, 50, 3))
    assert change[:, R] == pytest.approx(np.r_[np.zeros(100), np.full(50, 3), np.zeros(250)], abs=1e-9)
    assert change[120, M] > 0.5


@pytest.mark.parametrize(("kind", "steps"), [("sensor_bias", 50), ("spike", 1)])
def test_a_sensor_fault_changes_its_own_readings_alone(kind, steps):
    expected = np.zeros((400, 6))
    expected[100 : 100 + steps, F] = -3
    assert effect(Fault(kind, "F", 100, steps, -3)) == pytest.approx(expected)


def test_a_drift_rises_in_a_straight_line():
    rises = np.diff(effect(Fault("drift", "F", 100, 200, 4))[150:300, F])
    assert rises == pytest.approx(rises[0])
    assert rises[0] > 4 / 200


def test_variance_multiplies_the_noise():
    _, squares = regression(simulate(LAYOUT, 20_000, [Fault("variance", "R", 0, 20_000, 3)]))
    assert np.sqrt(squares[0] / 20_000) == pytest.approx(3, rel=0.02)


def test_stuck_repeats_and_silent_sends_nothing():
    values = simulate(LAYOUT, 400, [Fault("stuck", "R", 100, 50), Fault("silent", "left", 200, 10)])
    assert (np.flatnonzero(np.diff(values[:, R]) == 0) + 1).tolist() == list(range(101, 150))
    assert np.argwhere(np.isnan(values)).tolist() == [[row, column] for row in range(200, 210) for column in (L1, L2)]


def test_other_seeds_are_other_runs_of_the_same_plant():
    one, other = (simulate(LAYOUT, 40_000, seed=seed) for seed in (1, 2))
    assert abs(np.corrcoef(np.diff(one[:, R]), np.diff(other[:, R]))[0, 1]) < 0.03
    assert regression(one)[0] == pytest.approx(regression(other)[0], abs=0.025)
    assert regression(one)[0][2] > 0.03


def test_wear_quickens_and_ends_as_far_as_a_drift_of_its_size():
    wear, drift = (effect(Fault(kind, "R", 0, 200, 10))[:200, R] for kind in ("wear", "drift"))
    assert (np.diff(wear, 2) > 0).all()
    assert (wear[100], wear[-1]) == pytest.approx((0.65 * drift[100], drift[-1]), rel=0.05)


def test_the_size_of_blocks_changes_nothing(monkeypatch):
    kinds = ["process_shift", "level_step", "drift", "variance", "sensor_bias", "stuck"]
    faults = [Fault(kind, "F", 400 + 1000 * k, 91 + 20 * k) for k, kind in enumerate(kinds)]
    whole = simulate(LAYOUT, 7000, faults)
    monkeypatch.setattr(simulation, "_BLOCK_VALUES", 1)
    assert simulate(LAYOUT, 7000, faults) == pytest.approx(whole, abs=1e-9)


def test_a_long_chain_does_not_grow():
    stages = tuple(Stage(f"s{k}", (Sensor(f"v{k}"),), (f"s{k - 1}",) * bool(k)) for k in range(100))
    assert simulate(Layout("long", 1000, stages), 3000).std(axis=0).max() < 3


def test_levels_set_the_mean_and_the_scale():
    plain, scaled = simulate(LAYOUT, 50), simulate(LAYOUT, 50, levels={"R": (-160, 0.1)})
    assert scaled[:, R] == pytest.approx(-160 + 0.1 * (plain[:, R] - 100))


@pytest.mark.parametrize(("above", "below"), [(5000, None), (None, 0), (0.2, 0.3)])
def test_the_plant_keeps_running(above, below):
    layout = Layout("plant", 1000, LAYOUT.stages, running_when=RunningWhen("RUN", above, below))
    flag = simulate(layout, 5000)[:, -1]
    assert (above is None or flag.min() > above) and (below is None or flag.max() < below)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Fault("drift", "AIR", 0, 5), "needs a sensor"),
        (Fault("silent", "F", 0, 5), "needs a stage"),
        (Fault("drift", "F", 400, 5), "outside the run"),
        (Fault("drift", "F", 0, 0), "a period at least"),
    ],
)
def test_an_impossible_fault_is_refused(fault, cause):
    with pytest.raises(InputError, match=cause):
        simulate(LAYOUT, 400, [fault])
