"""Runs a transform in this process, as one fused stage between a plain iterable and plain functions.

When the iterable's `yield` returns, the functions have had all that the element caused. So nothing piles up, the
input may be endless, and the source can tell what is safe to checkpoint.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.graph.elements import Block, Call

Sink = Callable[[Any], object]


@dataclass
class _Ends:
    source: Iterable[Any]
    sinks: Mapping[str, Sink]
    failure: BaseException | None = None


# Beam copies every DoFn by pickling it, so the DoFns hold a number and find the live objects here.
_running: dict[int, _Ends] = {}
_numbers = count()


def run_embedded(source: Iterable[Any], transform: beam.PTransform, **sinks: Sink) -> None:
    """Pass each element of `source` through `transform`, and call each sink with the elements of its output."""
    number = next(_numbers)
    ends = _running[number] = _Ends(source, sinks)
    try:
        pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([], save_main_session=False))
        blocks = pipeline | "Start" >> beam.Impulse() | "Read" >> beam.ParDo(_Read(number)).with_output_types(Block)
        outputs = blocks | transform
        for name in sinks:
            outputs[name] | f"Write {name}" >> beam.ParDo(_Write(number, name))
        pipeline.run().wait_until_finish()
    except Exception as error:
        raise ends.failure or _original(error) from None
    finally:
        del _running[number]


def call_embedded(caller: Generator[Any, Any, None], transform: beam.PTransform) -> None:
    """Give each request that `caller` yields to the transform's engine, and send it the answer."""
    answers: list[Any] = []

    def calls() -> Iterator[Call]:
        with closing(caller), suppress(StopIteration):
            while True:
                yield Call(caller.send(answers.pop() if answers else None))

    run_embedded(calls(), transform, control=answers.append)


def _original(error: Exception) -> BaseException:
    """Beam raises a copy that names the step, while it handles the error itself."""
    return error.__context__ if isinstance(error, InputError) and isinstance(error.__context__, InputError) else error


class _Read(beam.DoFn):
    def __init__(self, number: int) -> None:
        self._number = number

    def process(self, _: bytes) -> Iterator[Any]:
        ends = _running[self._number]
        try:
            yield from ends.source
        except Exception as error:
            ends.failure = error
            raise


class _Write(beam.DoFn):
    def __init__(self, number: int, name: str) -> None:
        self._number, self._name = number, name

    def process(self, element: Any) -> None:
        ends = _running[self._number]
        try:
            ends.sinks[self._name](element)
        except Exception as error:
            ends.failure = error
            raise
