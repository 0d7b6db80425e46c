"""Apley and Shi (1999). Every limit is for an in-control ARL of 500."""

from functools import cache

import numpy as np

from papers.cells import RUNS, cells, design, share
from stagewatch.charts.design.simulation import Simulation
from stagewatch.charts.design.sources import ArimaSource
from stagewatch.charts.models.arima import Arima

WINDOW = 20
MODELS = {2: Arima(d=1, ma=(0.31, -0.81)), 4: Arima(ar=(0.9,)), 6: Arima(ar=(0.8,), ma=(0.5,))}
SIZES = {2: 2, 4: 3, 6: 1.5}
STEP = np.ones(WINDOW)
SLOW_STEP = np.minimum(np.arange(1, WINDOW + 1) / 3, 1)


@cache
def _chart(test, assumed):
    """The test and its limit, to run on the residuals of the assumed model. A number is a CUSUM's k."""
    if test == "GLRT":
        chart = design("arima_glrt", 1, shape=assumed.signature(STEP))
    else:
        chart = design("shewhart", 1) if test == "Shewhart" else design("cusum", 1, k=test)
    return chart, chart.limit(500)


def _residuals(chart, leftover, mean):
    """Residuals that follow the ARMA model `leftover` about this mean, scaled to unit variance."""
    impulse_response = Arima(ar=leftover.ma, ma=leftover.ar).signature(np.eye(1, 500)[0])
    scale = 1 / np.linalg.norm(impulse_response)
    return ArimaSource(leftover.polynomials()[None], np.array([scale]), chart.reference, scale * mean[:, None])


def _detected(test, assumed, leftover, fault):
    chart, limit = _chart(test, assumed)
    source = _residuals(chart, leftover, assumed.signature(fault))
    return share(
        Simulation(chart.chart, chart.constants, chart.reference, source, limit, WINDOW).run(RUNS).peaks > limit
    )


def _label(test):
    return test if isinstance(test, str) else f"CUSUM, k {test}"


def _misjudged(model, assumed, leftover, test, theirs):
    def measure(column):
        if column != "ARL in control":
            return _detected(test, assumed, leftover, SIZES[model] * STEP)
        chart, limit = _chart(test, assumed)
        return chart.simulated_run_length(limit, _residuals(chart, leftover, np.zeros(1)))

    return cells(("ARL in control", "found within 20 steps"), theirs, measure)


def table_2():
    """Apley and Shi, Table 2: model 2 with misjudged MA coefficients"""
    for ma, figures in (
        ((0.28, -0.64), {"GLRT": "1123 0.238", 0.75: "375 0.096", "Shewhart": "517 0.198"}),
        ((0.62, -0.81), {"GLRT": "130 0.556", 0.75: "161 0.255", "Shewhart": "526 0.199"}),
    ):
        for test, theirs in figures.items():
            yield f"{ma}, {_label(test)}", _misjudged(2, Arima(d=1, ma=ma), Arima(ma, 0, MODELS[2].ma), test, theirs)


def table_3():
    """Apley and Shi, Table 3: model 6 with a misjudged AR coefficient"""
    for ar, figures in (
        (0.9, {"GLRT": "1087 0.158", 0.5: "4223 0.122", "Shewhart": "492 0.118"}),
        (0.7, {"GLRT": "162 0.831", 0.5: "133 0.854", "Shewhart": "479 0.286"}),
    ):
        assumed, leftover = Arima((ar,), 0, (0.5,)), Arima((0.8,), 0, (ar,))
        for test, theirs in figures.items():
            yield f"{ar}, {_label(test)}", _misjudged(6, assumed, leftover, test, theirs)


def table_4():
    """Apley and Shi, Table 4: the share found within 20 steps, by model, for a step and for a rise over three steps"""
    faults = {
        f"{model}, {name}": (model, shape) for model in MODELS for name, shape in (("step", STEP), ("rise", SLOW_STEP))
    }
    for test, theirs in (
        ("GLRT", "0.617 0.100 0.566 0.178 0.590 0.543"),
        ("Shewhart", "0.273 0.072 0.494 0.112 0.186 0.149"),
        (0.2, "0.011 0.010 0.170 0.156 0.556 0.517"),
        (0.5, "0.063 0.044 0.267 0.244 0.610 0.582"),
        (0.75, "0.144 0.058 0.317 0.235 0.506 0.476"),
        (1.0, "0.234 0.073 0.392 0.209 0.411 0.382"),
        (1.5, "0.294 0.081 0.478 0.157 0.275 0.227"),
    ):

        def measure(column):
            model, shape = faults[column]
            return _detected(test, MODELS[model], Arima(), SIZES[model] * shape)

        yield _label(test), cells(faults, theirs, measure)


TABLES = table_2, table_3, table_4
