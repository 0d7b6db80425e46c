"""Every chart by name. A chart's module is imported only when it is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stagewatch.charts.contract import Chart

_BUILT_IN = {
    "cmewma": "multivariate.cmewma:Cmewma",
    "glrt": "multivariate.glrt:Glrt",
    "dispersion": "multivariate.dispersion:Dispersion",
}


def make_chart(name: str, parameters: dict[str, Any]) -> "Chart":
    """The chart called `name`, with these parameters."""
    module, _, attribute = _BUILT_IN[name].partition(":")
    return getattr(import_module(f"stagewatch.charts.{module}"), attribute).from_parameters(parameters)
