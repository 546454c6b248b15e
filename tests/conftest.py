import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # Workers whose threads outnumber the cores wait on each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")

REPO = Path(__file__).parent.parent
RELEASE = "fd54a89"


@pytest.fixture(scope="session")
def real_data():
    """The root of the real research data, which the repository does not hold."""
    root = Path(os.environ.get("SYNCZSL_DATA", REPO.parent / "shared" / "data")).resolve()
    if not (root / "cub" / "features.npy").exists():
        pytest.skip(f"no real data under {root}; set SYNCZSL_DATA")
    return root


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The tree of the released commit."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=REPO, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks the released commit {RELEASE}")
    tree = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree, filter="data")
    return tree


@pytest.fixture(params=["current", "released"])
def manual(request):
    """A tree whose manual's examples must run on today's code."""
    return REPO if request.param == "current" else request.getfixturevalue("released")


@pytest.fixture(scope="session", autouse=True)
def scratch_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SYNCZSL_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
