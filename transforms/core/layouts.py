"""Whether a model that was fitted for one layout can watch another."""

from collections.abc import Iterator

from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import Duration
from stagewatch.charts.core.wording import listed


def differences(fitted: Layout, given: Layout, in_tags: bool = True) -> Iterator[str]:
    """What the readings or their meaning depend on. Units and descriptions are only words.

    Without `in_tags`, only what the topics and the steps depend on.
    """

    def facts(layout: Layout) -> dict[str, object]:
        found: dict[str, object] = {
            "the plant's name": layout.plant,
            "the period": Duration(layout.period_ms),
            "the stages": [stage.name for stage in layout.stages],
        }
        if not in_tags:
            return found
        for stage in layout.stages:
            found[f"the sensors of {stage.name}"] = [sensor.name for sensor in stage.sensors]
            found[f"the stages before {stage.name}"] = sorted(stage.after)
            found[f"the delay of {stage.name}"] = Duration(stage.delay_steps * layout.period_ms)
        found["the inputs"] = [sensor.name for sensor in layout.inputs]
        found["the sensors sent on change"] = [sensor.name for sensor in layout.columns if sensor.on_change]
        for kind in ("counter", "angle", "state"):
            found[f"the tags of kind {kind}"] = [sensor.name for sensor in layout.columns if sensor.kind == kind]
        found["the mode's tag"] = layout.mode and layout.mode.name
        found["the formulas"] = [f"{tag.name} = {tag.formula}" for tag in layout.columns if tag.formula]
        return found | {"running_when": (layout.running_when, *(stage.running_when for stage in layout.stages))}

    old, new = facts(fitted), facts(given)
    for what, value in old.items():
        other = new.get(what)
        if isinstance(value, list) and isinstance(other, list) and value != other:
            only = [name for name in (*value, *other) if (name in value) != (name in other)]
            yield f"{what} differ in {listed(only) if only else 'their order'}"
        elif value != other:
            yield f"{what} differs" if what == "running_when" else f"{what} was {value} and is now {other}"
