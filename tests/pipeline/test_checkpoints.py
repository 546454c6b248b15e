import psutil
import pytest
import torch

from synczsl.errors import InputError
from synczsl.runtime.checkpoint import Checkpoint, CheckpointFolder
from synczsl.training.method import Context
from tests.problems import CPU, METHODS, TEXT_METHODS, Killed, MemoryStore, with_clip, zero_shot

pytestmark = pytest.mark.usefixtures("few_episodes")


def train(name, store):
    context = Context(checkpoint=Checkpoint(store), report=lambda _: None, max_iterations=6)
    if name == "on clip":
        trained = with_clip(6, 2, generalized=True).train(TEXT_METHODS["sync_plus"], context)
    else:
        trained = zero_shot(6, 2, generalized=name in ("struct", "ale")).train(METHODS[name], context)
    tensors = {name: tensor.tolist() for name, tensor in trained.fit.scorer.state_dict().items()}
    return tensors, trained.fit.metrics, trained.selection, trained.seen_offset


@pytest.mark.parametrize(
    "name", ["struct", "learned struct", "learned bilevel", "metric", "plus bilevel", "ale", "on clip"]
)
@pytest.mark.slow
def test_training_killed_at_any_stage_resumes_to_the_same_bits_without_starting_over(name):
    whole = MemoryStore()
    expected = train(name, whole)
    assert expected == train(name, None)
    for share in (0.15, 0.4, 0.65, 0.8, 0.9, 1):
        store = MemoryStore(lives=round(share * whole.saves))
        with pytest.raises(Killed):
            train(name, store)
        assert train(name, store) == expected
        assert store.saves - store.lives < whole.saves


def test_a_finished_run_is_read_back_from_disk_with_no_work(tmp_path, monkeypatch):
    expected = train("struct", CheckpointFolder(tmp_path / "saved", {"seed": 0}, CPU))
    monkeypatch.delattr(type(METHODS["struct"]), "fit")
    assert train("struct", CheckpointFolder(tmp_path / "saved", {"seed": 0}, CPU)) == expected


@pytest.fixture
def store(tmp_path):
    store = CheckpointFolder(tmp_path / "saved", {"lam": (1, 2), "data": "abc"}, CPU)
    store.save("fold", {"x": torch.zeros(2)})
    return store


def test_only_the_last_save_is_kept_even_of_tensors_that_share_memory(store):
    values = torch.arange(6).view(2, 3)
    store.save("fold", {"all": values, "row": values[1], "turned": values.T})
    found = {name: tensor.tolist() for name, tensor in store.load("fold").items()}
    assert found == {"all": values.tolist(), "row": [3, 4, 5], "turned": values.T.tolist()}
    assert len(list(store.folder.rglob("*.safetensors"))) == 1
    store.remove()
    assert not store.folder.exists()


@pytest.mark.parametrize(
    ("identity", "message"), [({"lam": [1]}, r"lam was \[1, 2\], now \[1\]"), ({"data": "x"}, "data was abc")]
)
def test_another_runs_checkpoint_is_refused_and_left_whole(store, identity, message):
    with pytest.raises(InputError, match=message):
        CheckpointFolder(store.folder, identity, CPU)
    assert CheckpointFolder(store.folder, {"lam": (1, 2), "data": "abc"}, CPU).load("fold")


@pytest.mark.parametrize("content", [b"", b"{", b"7", b"[]", b"{}", b"\xff\xfe"])
def test_a_damaged_identity_is_refused(store, content):
    (store.folder / "identity.json").write_bytes(content)
    with pytest.raises(InputError, match="damaged checkpoint"):
        CheckpointFolder(store.folder, {"data": "other"}, CPU)


def test_a_damaged_save_is_named(store):
    next(store.folder.rglob("*.safetensors")).write_bytes(b"cut off")
    with pytest.raises(InputError, match=r"0\.safetensors is damaged"):
        store.load("fold")


def test_saves_with_no_identity_are_not_trusted(store):
    (store.folder / "identity.json").unlink()
    assert CheckpointFolder(store.folder, {}, CPU).load("fold") is None


def test_what_was_loaded_maps_no_file_that_a_later_save_deletes(tmp_path):
    store = CheckpointFolder(tmp_path / "checkpoint", {}, CPU)
    store.save("solve", {"weights": torch.ones(1000)})
    loaded = store.load("solve")
    assert not [area for area in psutil.Process().memory_maps() if str(tmp_path) in area.path]
    assert loaded["weights"].sum() == 1000
