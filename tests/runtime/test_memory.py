import psutil
import pytest
import torch

from synczsl.evaluation.evaluate import evaluation_bytes
from synczsl.runtime import memory


@pytest.mark.parametrize(
    ("own", "file"),
    [
        (
            "0::/system.slice/slurmstepd.scope/job_7/step_0/task_0",
            "system.slice/slurmstepd.scope/job_7/memory.max",
        ),
        ("5:cpu:/\n4:memory:/slurm/uid_1/job_7/step_0", "memory/slurm/uid_1/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_job_or_a_container_is_found(tmp_path, monkeypatch, own, file):
    (tmp_path / "own").write_text(own)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f"{psutil.Process().memory_info().rss + 50_000_000}\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    assert memory.free_memory() == pytest.approx(50e6, rel=0.2)


def test_imagenets_evaluation_fits_a_small_gpu():
    assert evaluation_bytes(21_842, 1024, torch.device("cuda")) < 2e9
