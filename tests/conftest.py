import gc
import io
import os
import re
import subprocess
import tarfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from tests import hydra_caches

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # Workers whose threads outnumber the cores wait on each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")

REPO = Path(__file__).parent.parent
RELEASES = ("fd54a89", "88e37d8", "250e190")
# The languages and pages of each test's examples. A test that is not listed runs on every manual.
EXAMPLE_PAGES = {
    "test_the_manuals_new_loss_data_set_and_method_run": ("bash|python|yaml", "docs/architecture.md"),
    "test_the_manuals_example_runs_without_hydra": ("python", "docs/predict.md", "docs/python.md"),
}


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "manual" in item.fixturenames:  # Each goes through a whole page of examples.
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Keep the garbage collector off the imported libraries, and from running at every config's copy."""
    gc.freeze()
    gc.set_threshold(20_000)


def page_of(version, page):
    """A page, today or at a released commit. Empty if the history does not hold it."""
    if version == "current":
        return (REPO / page).read_bytes()
    return subprocess.run(["git", "show", f"{version}:{page}"], cwd=REPO, capture_output=True).stdout


def examples_in(version, languages, *pages):
    text = b"".join(page_of(version, page) for page in pages).decode()
    return tuple(re.findall(rf"```(?:{languages})\n.*?```", text, re.DOTALL))


def pytest_generate_tests(metafunc):
    """Run a test that takes `manual` once for each distinct text of its examples."""
    if "manual" in metafunc.fixturenames:
        source, versions = EXAMPLE_PAGES.get(metafunc.function.__name__), {}
        for version in ("current", *RELEASES):
            examples = examples_in(version, *source) if source else ()
            versions.setdefault(examples or version, version)
        metafunc.parametrize("manual", list(versions.values()), indirect=True)


@pytest.fixture(scope="session")
def real_data():
    """The root of the real research data, which the repository does not hold."""
    root = Path(os.environ.get("SYNCZSL_DATA", REPO.parent / "shared" / "data")).resolve()
    if not (root / "cub" / "features.npy").exists():
        pytest.skip(f"no real data under {root}; set SYNCZSL_DATA")
    return root


@pytest.fixture(scope="session")
def tree_of(tmp_path_factory):
    """A function from a released commit to its unpacked tree."""

    @cache
    def unpacked(commit):
        archive = subprocess.run(["git", "archive", commit], cwd=REPO, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this checkout's history lacks the released commit {commit}")
        tree = tmp_path_factory.mktemp("released") / commit
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(tree, filter="data")
        return tree

    return unpacked


@pytest.fixture(params=RELEASES)
def released(request, tree_of):
    """The tree of each released commit, in a folder of that name."""
    return tree_of(request.param)


@pytest.fixture
def manual(request, tree_of):
    """A tree whose manual's examples must run on today's code."""
    return REPO if request.param == "current" else tree_of(request.param)


@pytest.fixture
def no_figures(monkeypatch):
    """Runs draw no figures, which take most of a small run's time."""
    monkeypatch.setattr("synczsl.reporting.figures.draw_figures", lambda outcome: iter(()))


@pytest.fixture
def few_episodes(monkeypatch):
    """The updates' settings are chosen among fewer candidates, which most of a small run's time goes to."""
    from synczsl.tuning import validation_episodes as episodes  # Not before OMP_NUM_THREADS is set.

    monkeypatch.setattr(episodes, "MOST_DRAWS", 1)
    monkeypatch.setattr(episodes, "PRIORS", episodes.PRIORS[::7])
    monkeypatch.setattr(episodes, "TRANSDUCTIVE", episodes.TRANSDUCTIVE[::3])


@pytest.fixture(scope="session", autouse=True)
def scratch_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SYNCZSL_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def cached_configs():
    with pytest.MonkeyPatch.context() as patch:
        hydra_caches.install(patch)
        yield
