import pytest

from synczsl.cli.arguments import for_shell, with_folders_as_overrides
from tests.cli.commands import QUICK, refusal, results_in, synczsl, write_folder

ODD = ["Birds (2024), café's a=b", "${x} \\'[1]\\"]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_folders_with_odd_names_train_alone_and_in_a_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ODD:
        write_folder(tmp_path / name)
    synczsl("train", *QUICK, ODD[1], "hydra.run.dir=run")
    synczsl("train", ODD[0], "-m", *QUICK, ODD[1], "hydra.sweep.dir=sweep")
    names = [results_in(tmp_path / run)["run"]["dataset"] for run in ("sweep/0", "sweep/1", "run")]
    assert names == [*ODD, ODD[1]]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("birds", "seed=1"):
        (tmp_path / name).mkdir()
    (tmp_path / "birds" / "unseen.txt").touch()
    return tmp_path


@pytest.mark.parametrize(
    "line", ["seed=1 ~shots", "--config-path birds -cn train", "--cfg job", "--config-d birds"]
)
def test_overrides_and_the_values_of_flags_are_no_folders(here, line):
    assert with_folders_as_overrides(line.split()) == line.split()


def test_a_chosen_data_set_takes_the_folder(here):
    expected = ["dataset=xlsa17", f"dataset.path='{here / 'birds'}'"]
    assert with_folders_as_overrides(["birds", "dataset=xlsa17"]) == expected


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("cub seed=1", "Type: synczsl train dataset=cub seed=1"),
        ("birds exemplar", "Type: synczsl train birds method=exemplar"),
        ("bird", "type: synczsl train birds"),
        ("birds/unseen.txt", "type: synczsl train birds"),
        ("seed 3", "Type: synczsl train seed=3"),
        ("--dataset cub", "Type: synczsl train dataset=cub"),
        ("birds .", "type: synczsl train -m birds ."),
        ("birds dataset=cub", "type: synczsl train birds"),
        ("birds dataset.path=other", "Leave one of them out"),
        ("nowhere", "type: synczsl train PATH/TO/FOLDER"),
    ],
)
def test_a_word_that_cannot_be_used_gets_the_command_to_type(here, line, advice):
    assert advice in refusal("train", *line.split())


@pytest.mark.parametrize(
    ("platform", "typed"),
    [("win32", 'a=C:\\runs\\1 "b=C:\\my runs" "c=1,2"'), ("linux", "'a=C:\\runs\\1' 'b=C:\\my runs' c=1,2")],
)
def test_hints_are_quoted_for_the_platforms_shell(monkeypatch, platform, typed):
    monkeypatch.setattr("sys.platform", platform)
    assert for_shell("a=C:\\runs\\1", "b=C:\\my runs", "c=1,2") == typed
