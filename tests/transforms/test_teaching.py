"""An engine that is taught a fault."""

from contextlib import closing

import numpy as np
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.known.examples import Example, KnownFaults
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.cases.case import new_act
from stagewatch.pipeline.cases.database import Database
from stagewatch.pipeline.cases.store import CaseStore
from stagewatch.transforms.core.commands import new_command
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import Order
from stagewatch.transforms.engine.replayed import Replayed
from support.engine import NOW, context, new_engine, obey, records, restarted, send, state_of
from support.streaming import FIRST, LAYOUT, STILL_OPEN, model

VALUES = simulate(LAYOUT, 600, [Fault("process_shift", "flow", start, 60, 8.0) for start in (100, 300, 500)], seed=2)


def example(name="Valve stuck"):
    last = LineMonitor(model()).update(FIRST + np.arange(250), VALUES[:250]).alarms[-1]
    return Example("a", last.onset, name, signatures=(last.signature,))


def names(engine, rows, line="a"):
    return {each["resembles"]["name"] for each in records(send(engine, rows, {line: VALUES})) if each["resembles"]}


def test_a_name_holds_for_every_line_over_a_restart_and_a_promotion_until_it_is_forgotten():
    engine = new_engine()
    assert names(engine, range(250)) == set()
    obey(engine, "teach", example=example())
    assert names(engine, range(250), "later") == {"Valve stuck"}
    engine = restarted(engine)
    obey(engine, "rename", fault="valve stuck", name="V-1 stuck")
    obey(engine, "promote", model(seed=5), model=model(seed=5).id)
    assert names(engine, range(250, 450)) == {"V-1 stuck"}
    assert [(each.name, each.sensors[0]) for each in state_of(engine).known] == [("V-1 stuck", "flow")]
    obey(engine, "rename", fault="V-1 stuck")
    assert names(restarted(engine, context(model(seed=5))), range(450, 600)) == set()


def test_a_models_faults_outlast_it_and_a_corrected_name_replaces_the_first():
    engine = new_engine(model().knowing(KnownFaults().adding([example()])))
    assert names(engine, range(250)) == {"Valve stuck"}
    obey(engine, "promote", model(seed=5), model=model(seed=5).id)
    assert names(engine, range(250, 450)) == {"Valve stuck"}
    obey(engine, "teach", example=example("Pump worn"))
    assert names(engine, range(450, 600)) == {"Pump worn"}


def test_a_backtest_teaches_each_line_at_the_step_at_which_the_job_did():
    engine, command = new_engine(), new_command("teach", "mill", "ana", example=example())
    outputs = [send(engine, range(330), {"a": VALUES}), engine.command(Order(command), NOW)]
    outputs += [send(engine, range(330, 600), {"a": VALUES}), send(engine, range(600), {"later": VALUES})]
    (receipt,) = outputs[1].receipts
    assert receipt.command.example.signatures == ()
    replayed = Replayed([receipt, Receipt(command=command, outcome="applied")], {}, 1000)
    for line in "a", "later":
        steps = Steps(line, FIRST + np.arange(600 - STILL_OPEN), VALUES[:-STILL_OPEN])
        again = records(Engine(Context(model(), Alignment(), replayed=replayed)).monitor(steps, NOW))
        assert again == [each for each in records(*outputs) if each["line"] == line]
        assert any(each["resembles"] for each in again)


def test_a_fault_that_still_stands_is_taught_from_the_published_state(tmp_path):
    engine, sent = new_engine(), []
    alarms = send(engine, range(150), {"a": VALUES}).alarms
    with closing(Database(tmp_path / "plant.sqlite")) as database:
        store = CaseStore(database, 1000)
        store.add(replace(alarm, signature=()) for alarm in alarms)
        store.note(alarms[0].id, new_act("ana", name="Valve stuck"))
        store.reconcile(state_of(engine))
        store.teach(lambda example, by: sent.append(obey(engine, "teach", example=example)))
    assert len(sent) == 1 and names(engine, range(150), "b") == {"Valve stuck"}
