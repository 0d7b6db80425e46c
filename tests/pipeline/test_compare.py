import dataclasses

import numpy as np
import pytest
from msgspec.structs import replace

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitting.fit import fit
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.pipeline.commands.fit import fit as fit_command
from stagewatch.pipeline.jobs.compare.accepted import accepted_changes
from stagewatch.pipeline.jobs.compare.job import run_compare
from stagewatch.pipeline.jobs.compare.probes import Probes
from stagewatch.pipeline.plant_file.model_file import load_model
from stagewatch.transforms.core.commands import new_command
from stagewatch.transforms.core.status import Receipt
from support import stagewatch
from support.backtests import FAULTS, LABELS, Site
from support.plants import LAYOUT, watch


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"))


def later(block, days=1):
    return block._replace(steps=block.steps + days * 86_400)


def refitted(site, change=lambda values: values, line="main"):
    history = site.steps(line, 5000, seed=77)
    return fit(site.plant.layout, [history._replace(values=change(history.values))], site.plant.fit_settings)


def test_a_refit_of_the_same_plant_is_as_good(site, capsys):
    data = [site.archive("faulty.parquet", site.steps(faults=FAULTS))]
    assert run_compare(site.plant, data, site.model, refitted(site), LABELS)
    printed, warned = capsys.readouterr()
    assert "labelled faults found 3 of 3 3 of 3" in " ".join(printed.split())
    assert "overlaps the new model's history" in warned


def test_a_model_cannot_win_by_being_deaf(site, capsys):
    deaf = refitted(site, lambda values: 100 + 8 * (values - 100))
    assert not run_compare(site.plant, [site.archive("quiet.parquet", later(site.steps()))], site.model, deaf)
    assert capsys.readouterr()[0].endswith("The new model is worse: it finds fewer test faults.\n")


def test_the_exit_status_says_which_model_fits_a_plant_that_has_moved(site):
    offset, run = np.array([15, 0, 0, 0, 0, 0]), later(site.steps())
    (site.folder / "new.model").write_bytes(refitted(site, lambda values: values + offset).to_bytes())
    site.archive("moved.parquet", run._replace(values=run.values + offset))
    command = ["compare", "plant.yaml", "moved.parquet"]
    models, name = ["--model", "plant.model", "--model", "new.model"], site.plant.layout.sensors[0].name
    done = stagewatch(*command, *models, cwd=site.folder, status=1)
    assert f"it has learned a change in {name}" in done.stdout
    done = stagewatch(*command, *models, "--accepted", name, cwd=site.folder)
    assert "at least as good" in done.stdout and not done.stderr
    done = stagewatch(*command, "--model", "new.model", "--model", "plant.model", cwd=site.folder, status=1)
    assert "is longer in alarm" in done.stdout
    assert "twice" in stagewatch(*command, "--model", "new.model", cwd=site.folder, status=2).stderr


@pytest.mark.slow
def test_wear_that_a_new_model_has_learned_is_named(site, capsys):
    wear = np.linspace(0, 6, 10_000)[:, None] * [0, 0, 0, 0, 0, 1]
    worn, run = refitted(site, lambda values: values + wear[:5000]), later(site.steps(count=5000))
    data = [site.archive("worn.parquet", run._replace(values=run.values + wear[5000:]))]
    assert not run_compare(site.plant, data, site.model, worn)
    assert f"has learned a change in {site.plant.layout.sensors[5].name} as normal" in capsys.readouterr()[0]


@pytest.mark.slow
def test_models_are_compared_after_a_tag_was_removed_or_added(site, capsys):
    layout, history = site.plant.layout, site.steps("main", 5000, seed=77)
    last = replace(layout.stages[-1], sensors=layout.stages[-1].sensors[:-1])
    fewer = replace(layout, stages=(*layout.stages[:-1], last))
    smaller = fit(fewer, [history._replace(values=history.values[:, :-1])], site.plant.fit_settings)
    data = [site.archive("whole.parquet", later(site.steps()))]
    assert run_compare(dataclasses.replace(site.plant, layout=fewer), data, site.model, smaller)
    assert f"Only the old model watches {layout.sensors[-1].name}." in capsys.readouterr()[0]
    assert run_compare(site.plant, data, smaller, site.model)


def test_only_what_an_operator_accepted_and_did_not_undo_counts_as_accepted():
    values = simulate(LAYOUT, 600, [Fault("sensor_bias", "outlet", 300, 300, 8)], seed=1)
    raised = watch(values).alarms[0]
    closed = replace(raised, event="cleared", reason="accepted")
    accept, undo = (
        Receipt(command=new_command(action, "works", line="main", episode=raised.id), outcome="applied")
        for action in ("accept", "undo")
    )
    assert accepted_changes([raised, closed, accept], raised.model) == {("main", "outlet")}
    assert not accepted_changes([raised, closed], raised.model)  # by `accept_after`
    assert not accepted_changes([raised, closed, accept, undo], raised.model)
    assert not accepted_changes([raised, closed, accept], "another")
    assert not accepted_changes([raised, closed, accept, replace(raised, id="again", category="trend")], raised.model)


def test_a_model_that_drops_a_line_is_worse(site):
    assert not run_compare(site.plant, [], site.model, refitted(site, line="a"))


def test_data_that_shows_nothing_gives_no_verdict(site):
    with pytest.raises(InputError, match="cannot tell them apart"):
        run_compare(site.plant, [site.archive("short.parquet", site.steps(count=50))], site.model, site.model)


def test_the_test_faults_do_not_depend_on_how_the_data_is_cut(site):
    run, probes = site.steps(count=1000), Probes([site.model], site.model)
    cuts = [run._replace(steps=run.steps[i : i + 7], values=run.values[i : i + 7]) for i in range(0, 1000, 7)]
    probed = np.concatenate([probes.add_to(block).values for block in cuts])
    np.testing.assert_array_equal(probed, Probes([site.model], site.model).add_to(run).values)
    assert (probes.placed, np.count_nonzero(probed != run.values)) == (5, 100)


def test_fit_leaves_labelled_faults_out(site, capsys):
    history = site.archive("history.parquet", site.steps(count=5000, faults=[Fault("variance", "A1", 0, 2400, 2)]))
    labels, path = site.folder / "labels.csv", str(site.folder / "clean.model")
    labels.write_text("line,start,end\n,2026-01-01T00:00:00Z,2026-01-01T00:39:59Z\nB,2026-01-01,2026-01-01\n")
    fit_command(site.plant.path, [history], path, str(labels))
    assert "the history has no line 'B'" in capsys.readouterr().err
    summary = load_model(path, site.plant).for_line("main").summary
    assert summary.excluded_steps == 2400
    assert summary.sensors[0].noise == pytest.approx(1, abs=0.08)  # it is 1, and 2 during the fault
    assert not capsys.readouterr().err
