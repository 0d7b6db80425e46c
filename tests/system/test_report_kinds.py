"""The report of a machine with grades, stops, a state, an angle and a counter, from the command line."""

import csv
from datetime import UTC, datetime

import numpy as np
import pytest

from support import stagewatch
from support.backtests import FIRST_STEP
from support.browser import opened, plotted

PLANT = """
plant: paper
period: 10s
mode: {name: GRADE, states: [Liner, Fluting]}
running_when: {sensor: SPEED, above: 50}
stages:
  - name: wire
    sensors:
      - SPEED
      - {name: PUMP, kind: state, states: [Duty, Standby]}
      - {name: VANE, kind: angle, unit: deg}
  - name: reel
    sensors: [WEIGHT, {name: METRES, kind: counter, unit: m}]
"""
STOP, TISSUE, GAP = slice(600, 800), slice(1200, 1560), slice(2500, 2600)


def instant(step):
    return datetime.fromtimestamp(FIRST_STEP + 10 * step, UTC).isoformat()


def readings(count, seed):
    rng, steps = np.random.default_rng(seed), np.arange(count)
    fluting = steps // 1000 % 2 == 1
    return {
        "time": np.array([instant(step) for step in steps.tolist()]),
        "GRADE": np.where(fluting, "Fluting", "Liner"),
        "SPEED": rng.normal(100, 1, count).round(3),
        "PUMP": np.where(steps // 170 % 2, "Duty", "Standby"),
        "VANE": (steps * 7 + rng.normal(0, 1, count)).round(3) % 360,
        "WEIGHT": (rng.normal(80, 1, count) + 40 * fluting).round(3),
        "METRES": (1e6 + rng.normal(17, 0.5, count).cumsum()).round(3),
    }


def write(path, columns, rows=slice(None)):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*(own[rows].tolist() for own in columns.values()), strict=True)])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, trial = tmp_path_factory.mktemp("paper"), readings(3000, 2)
    trial["SPEED"][STOP], trial["GRADE"][TISSUE] = 0, "Tissue"
    (folder / "plant.yaml").write_text(PLANT)
    (folder / "labels.csv").write_text(f"start,end\n{instant(650)},{instant(750)}\n{instant(1300)},{instant(1400)}\n")
    write(folder / "history.csv", readings(8000, 1))
    write(folder / "trial.csv", trial, np.delete(np.arange(3000), GAP))
    for command in ("fit plant.yaml history.csv", "backtest plant.yaml trial.csv --labels labels.csv --out out"):
        done = stagewatch(*command.split(), "--model", "plant.model", cwd=folder)
        assert done.returncode == 0, done.stderr
    return folder / "out", trial, " ".join(done.stdout.split())


def test_a_grade_that_the_history_lacks_is_named_and_gets_its_page(browser, run):
    out, _, printed = run
    assert "GRADE has been Tissue" in printed
    with opened(browser, out / "report.html", at="words=unknown") as page:
        assert "GRADE unknown mode" in page.text_content("#episode h3")
        assert "fit again with history that has this mode" in page.text_content("#episode .advice")


def test_states_are_words_angles_are_within_a_turn_and_a_counter_is_a_rate(browser, run):
    out, trial, _ = run
    steps = np.arange(1250, 1450)
    times = (FIRST_STEP + 10 * steps).tolist()
    with opened(browser, out / "report.html", at=f"period={instant(1245)[:19]}Z/{instant(1455)[:19]}Z") as page:

        def shown(sensor):
            page.select_option("#sensor select", sensor)
            points = plotted(page, "#sensor .plot", "reading")
            return [points[time] for time in times]

        assert shown("PUMP") == trial["PUMP"][steps].tolist()
        assert set(page.locator("#sensor .ytick").all_text_contents()) == {"Duty", "Standby"}
        assert shown("VANE") == pytest.approx(trial["VANE"][steps], abs=0.01)
        assert shown("METRES") == pytest.approx(trial["METRES"][steps] - trial["METRES"][steps - 1], abs=1e-4)
        assert page.text_content("#sensor figcaption") == "METRES rate in reel · m per 10 s"
