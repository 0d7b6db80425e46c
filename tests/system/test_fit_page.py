"""The page of `fit --report`, in a browser."""

import numpy as np
import pytest

from stagewatch.pipeline.jobs.fit import run_fit
from stagewatch.pipeline.plant_file.load import parse_plant
from support.browser import chromium, column, fits_the_screen, opened, plotted
from support.signals import WORN_PLANT, export, worn_history

ODD = "<b>HEAT</script>"


def test_it_shows_the_history_what_was_left_out_and_how_keen_each_sensor_is(tmp_path):
    columns = {ODD if name == "HEAT" else name: values for name, values in worn_history().items()}
    plant = parse_plant(WORN_PLANT.replace("HEAT", f'"{ODD}"'), "plant.yaml")
    data, path = [export(tmp_path / "history.csv", columns)], tmp_path / "fit.html"
    run_fit(plant, data, str(tmp_path / "plant.model"), report_path=str(path))
    with chromium() as browser:
        with opened(browser, path) as page:
            assert column(page, "#sensors", "Sensor") == ["AMPS", "VIBRATION", ODD]
            assert column(page, "#sensors", "Level follows") == ["LOAD", "", "LOAD"]
            assert 0.3 < float(column(page, "#sensors", "Smallest step")[0].removesuffix(" A")) < 1.5
            assert column(page, "#left-out", "What") == ["wear", "upset"]
            assert max(plotted(page, "#history .plot", "reading").values()) == pytest.approx(4.1, abs=0.2)
            assert np.ptp([*plotted(page, "#history .plot", "expected").values()]) < 0.1
            page.locator("#left-out a").last.click()
            assert len(plotted(page, "#history .plot", "reading")) < 500
            assert page.locator("#history b").text_content() == "AMPS"
            page.fill("#filter", "cooler")
            assert column(page, "#sensors", "Sensor") == [ODD]
        with opened(browser, path, width=390) as page:
            assert fits_the_screen(page)
