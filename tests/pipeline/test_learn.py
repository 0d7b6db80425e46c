"""`learn`, `fit --labels` and `faults --model`, and what a backtest then says."""

import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.models.simulation import Fault
from stagewatch.pipeline.jobs.backtest.job import run_backtest
from stagewatch.pipeline.jobs.cases.faults import faults_of_model
from stagewatch.pipeline.jobs.cases.learn import run_learn
from stagewatch.pipeline.jobs.fit import run_fit
from stagewatch.pipeline.plant_file.labels import excluding, labels_csv, read_labels
from stagewatch.transforms.graph.arguments import read_model
from support.backtests import Site, label, summary

FAULTS = [Fault("process_shift", sensor, start, 100, 6) for sensor, start in (("A1", 500), ("C1", 1500), ("A1", 2500))]


def labels(*names):
    return [label(fault, "feed")._replace(description=name) for fault, name in zip(FAULTS, names, strict=False)]


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    site.data, site.file = [site.archive("march.csv", site.steps(faults=FAULTS))], str(tmp_path / "plant.model")
    return site


def teach(site, given):
    (site.folder / "labels.csv").write_bytes(labels_csv(given))
    run_learn(site.plant, site.data, str(site.folder / "labels.csv"), site.file)


def names(path):
    return list(read_model(path).known.by_name())


def test_a_backtest_counts_right_and_wrong_names(site):
    teach(site, labels("Leak", "Fouling"))
    later = [site.archive("april.csv", site.steps(faults=FAULTS, seed=2))]
    run_backtest(site.plant, later, read_model(site.file), str(site.folder / "out"), labels("leak", "", "Surge"))
    verdict = summary(site.folder / "out")["labels"]
    assert (verdict["right_name"], verdict["wrong_name"]) == (1, 1)
    assert [each["resembles"] for each in verdict["faults"]] == ["Leak", "Fouling", "Leak"]


def test_a_refit_keeps_the_known_faults_and_learns_those_of_its_history(site):
    teach(site, labels("Leak"))
    run_fit(excluding(site.plant, labels("", "", "")), site.data, site.file, labels=labels("", "Fouling"))
    assert names(site.file) == ["Fouling", "Leak"]
    faults_of_model(site.plant, site.file, ["leak", "Gland leak"])
    faults_of_model(site.plant, site.file, ["Fouling", ""])
    run_fit(site.plant, site.data, new := str(site.folder / "new.model"), known_path=site.file)
    assert names(new) == ["Gland leak"]


def test_labels_that_teach_nothing_leave_the_model_as_it_was_and_say_why(site, capsys):
    (first,) = labels("Leak")
    quiet, elsewhere = first._replace(end_ms=first.start_ms - 99_000, start_ms=first.start_ms - 200_000), "other"
    with pytest.raises(InputError, match="no label has a `description`"):
        teach(site, labels(""))
    with pytest.raises(InputError, match="no fault was learned"):
        teach(site, [quiet, first._replace(line=elsewhere)])
    warnings = capsys.readouterr().err
    assert (
        "raised no episode" in warnings and "holds no step of 'Leak' at 2026-01-01 00:08:20 on line other" in warnings
    )
    assert read_model(site.file).id == site.model.id


def test_two_names_for_one_fault_are_warned_of(site, capsys):
    teach(site, labels("Leak", "Fouling", "Surge"))
    assert "'Leak', 'Surge' look alike" in capsys.readouterr().err


@pytest.mark.parametrize("text", ["=1+1", "'quoted'", '-a, "b"; c|d', "Überdruck 泵"])
def test_written_labels_are_read_back_as_they_were(site, text):
    given = [labels(text)[0]._replace(line=text, advice=text)]
    (site.folder / "labels.csv").write_bytes(labels_csv(given))
    assert read_labels(site.folder / "labels.csv", site.plant) == given
    (site.folder / "labels.csv").write_bytes(labels_csv([]))
    assert read_labels(site.folder / "labels.csv", site.plant) == []
