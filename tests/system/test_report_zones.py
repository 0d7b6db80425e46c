"""The report in the plant's own time zone, while the browser is in another."""

import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.models.simulation import Fault
from stagewatch.pipeline.plant_file.load import parse_plant
from support.backtests import Site, records
from support.browser import column, opened, plotted, settled

CLOCKS_GO_BACK = parse_instant("2026-10-25T01:00:00Z") // 1000  # from 03:00 to 02:00 in Oslo
HOUR = 3600


def test_times_are_the_plants_and_a_plot_does_not_double_back_with_the_clocks(browser, tmp_path):
    site = Site(tmp_path, timezone="Europe/Oslo")
    steps = site.steps(count=1000, faults=[Fault("sensor_bias", "A1", 480, 100, 20)])
    steps = steps._replace(steps=steps.steps - steps.steps[500] + CLOCKS_GO_BACK)
    out = site.backtest("autumn", steps)
    assert records(out / "alarms.jsonl")[0]["onset"] == "2026-10-25T00:59:40Z"
    with opened(browser, out / "report.html") as page:
        assert "2026-10-25 02:51:40 to 2026-10-25 02:08:19 Europe/Oslo" in page.text_content("header")
        assert column(page, "#episodes", "Raised") == ["2026-10-25 02:59:40"]
        for message in "#most-severe", "#episode .message":
            assert "since 02:59:40" in page.text_content(message)
        points = plotted(page, "#episode .plot", "reading")
        shown = [points[CLOCKS_GO_BACK + 2 * HOUR + row - 500] for row in range(450, 550)]
        assert shown == pytest.approx(steps.values[450:550, 0], abs=1e-4)
        assert "axis in UTC+02:00, as before the clocks changed" in page.text_content("#episode .plot")
        page.fill("#sensor input >> nth=0", "2026-10-25T01:30")
        settled(page)
        assert "period=2026-10-24T23:30:00Z/" in page.url


def test_a_zone_that_does_not_exist_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"p\.yaml.*3.*'Oslo' is not a time zone"):
        parse_plant("plant: p\nperiod: 1s\ntimezone: Oslo\nstages: [{name: s, sensors: [a]}]", "p.yaml")
