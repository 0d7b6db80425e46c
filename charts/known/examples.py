"""The known faults, as a model file, a command and a job's state hold them. Light to import."""

from collections.abc import Iterable, Sequence
from typing import Annotated

import msgspec
from msgspec.structs import replace

from stagewatch.charts.core.alarms import Alarm, Trait
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.core.wording import quoted

MOST_SIGNATURES, MOST_TRAITS = 6, 20  # of an example, and of a signature
LONGEST_NAME, LONGEST_ADVICE = 200, 1000
_MOST_EXAMPLES = 12  # of one name; the newest count


class Example(msgspec.Struct, frozen=True, omit_defaults=True):
    """The fault that began on `line` at `seen`. One without a `name` has been forgotten, and must not come back.

    signatures: how it looked as it went on. unseen: the sensors that the plant has gained since.
    by_command: an operator has told a running job so, which no model file overrules.
    """

    line: str
    seen: str
    name: Annotated[str, msgspec.Meta(max_length=LONGEST_NAME)] = ""
    advice: Annotated[str, msgspec.Meta(max_length=LONGEST_ADVICE)] = ""
    signatures: Annotated[tuple[tuple[Trait, ...], ...], msgspec.Meta(max_length=MOST_SIGNATURES)] = ()
    unseen: tuple[str, ...] = ()
    by_command: bool = False

    def __post_init__(self) -> None:
        try:
            format_instant(parse_instant(self.seen))
        except (ValueError, OverflowError):
            raise ValueError("`seen` is not a time in ISO 8601") from None

    @property
    def key(self) -> tuple[int, str]:
        return parse_instant(self.seen), self.line


def signatures_of(records: Sequence[Alarm]) -> tuple[tuple[Trait, ...], ...]:
    """Some from all of an episode's course, the last first. Its first rests on the fewest readings."""
    given = [record.signature for record in records if record.signature]
    given = given[:0:-1] or given
    return tuple(dict.fromkeys(given[:: len(given) // (MOST_SIGNATURES + 1) + 1]))[:MOST_SIGNATURES]


class KnownFault(msgspec.Struct, frozen=True):
    """All that has one name. `seen` and `advice` are the latest. `sensors` are the ones that it moves most."""

    name: str
    examples: int
    seen: str
    advice: str
    sensors: tuple[str, ...]


class KnownFaults(msgspec.Struct, frozen=True, omit_defaults=True):
    """examples: oldest first. Names that differ only in case are one. sensors: those of the plant so far."""

    examples: tuple[Example, ...] = ()
    sensors: tuple[str, ...] = ()

    def by_name(self) -> dict[str, list[Example]]:
        """Under the latest spelling of each name."""
        groups: dict[str, list[Example]] = {}
        for example in self.examples:
            if example.name and example.signatures:
                groups.setdefault(example.name.casefold(), []).append(example)
        return {own[-1].name: own for _, own in sorted(groups.items())}

    def listed(self) -> list[KnownFault]:
        return [
            KnownFault(
                name=name,
                examples=len(own),
                seen=own[-1].seen,
                advice=next((each.advice for each in reversed(own) if each.advice), ""),
                sensors=tuple(trait.name for trait in own[-1].signatures[0][:3]),
            )
            for name, own in self.by_name().items()
        ]

    def adding(self, examples: Iterable[Example]) -> "KnownFaults":
        """Each replaces an earlier example of the same line and time."""
        by_key = {example.key: example for example in (*self.examples, *examples)}
        merged = replace(self, examples=tuple(by_key[key] for key in sorted(by_key)))
        old = {example.key for own in merged.by_name().values() for example in own[:-_MOST_EXAMPLES]}
        return replace(self, examples=tuple(each for each in merged.examples if each.key not in old))

    def renaming(self, name: str, new_name: str, by_command: bool = False) -> "KnownFaults":
        """An empty `new_name` forgets the fault."""
        own = [each for each in self.examples if each.name.casefold() == name.casefold() and name]
        if not own:
            known = f"the known ones are {quoted(list(self.by_name()))}" if self.by_name() else "none is known"
            raise InputError(f"there is no fault called {quoted([name])}; {known}")
        renamed = (replace(each, name=new_name) if new_name else Example(each.line, each.seen) for each in own)
        return self.adding(replace(each, by_command=by_command) for each in renamed)

    def on_plant(self, sensors: Sequence[str]) -> "KnownFaults":
        """For a plant that now has these sensors. Nothing is known of what an earlier fault does to a new one."""
        added = tuple(sorted(set(sensors) - set(self.sensors))) if self.sensors else ()
        examples = (replace(each, unseen=each.unseen + added) if each.signatures else each for each in self.examples)
        return KnownFaults(tuple(examples), tuple(sorted({*self.sensors, *sensors})))

    def taking(self, newer: "KnownFaults", sensors: Sequence[str]) -> "KnownFaults":
        """These, and those of a model with these `sensors`. A command's word stands, with the model's signatures."""
        own, examples = self.on_plant(sensors), []
        commanded = {each.key: each for each in own.examples if each.by_command}
        for example in newer.on_plant(sensors).examples:
            if (told := commanded.get(example.key)) is None:
                examples.append(example)
            elif told.name and example.signatures:
                examples.append(replace(told, signatures=example.signatures, unseen=example.unseen))
        return own.adding(examples)
