"""An engine with no Beam around it."""

import json

from stagewatch.transforms.core.commands import new_command
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import Order, ReadingBatch
from stagewatch.transforms.engine.snapshot import read_engine
from stagewatch.transforms.engine.summary import JobHealth, job_state
from support.streaming import FIRST, STAGES, block, model, table

NOW = (FIRST + 1000) * 1000


def context(fitted=None, plots=False, **alignment):
    return Context(fitted or model(), Alignment(**alignment), plots=plots)


def new_engine(*arguments, **options):
    return Engine(context(*arguments, **options))


def restarted(engine, own=None, promoted=None):
    return Engine.restore(own or context(), read_engine("", engine.to_bytes()), NOW, promoted)[0]


def send(engine, rows, lines, now=NOW, stages=STAGES):
    tables = [table(*(block(values, stage, rows, line) for line, values in lines.items())) for stage in stages]
    return engine.process(ReadingBatch(tables), now)


def obey(engine, action, fitted=None, **fields):
    return engine.command(Order(new_command(action, "mill", "ana", **fields), fitted), NOW)


def state_of(*engines, now=NOW):
    return job_state(JobHealth("mill", 1000, "embedded", "", 0), [engine.summarise(now) for engine in engines], now)


def records(*outputs, category=None):
    alarms = (alarm for output in outputs for alarm in output.alarms if category in (None, alarm.category))
    return [json.loads(alarm.to_json()) for alarm in alarms]
