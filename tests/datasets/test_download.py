import io
import logging
import socket
import stat
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from synczsl.datasets import download
from synczsl.datasets.download import Archive, fetch
from synczsl.errors import InputError
from tests.datasets.miniature import WRONG_CHECKSUM, md5, serve, tar_of, write_files, zip_of

FILES = {"set/a.txt": b"first", "set/deep/b.txt": bytes(range(256)) * 40}
PACKED = {"set.tgz": tar_of(FILES), "set.zip": zip_of(FILES)}
each_format = pytest.mark.parametrize("name", PACKED)


def get(server, folder, name="set.tgz", checksum=None):
    fetch(Archive(name, server.url(name), checksum), folder, [folder / "set/a.txt"])


def visible_files(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != ".download.lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@each_format
def test_an_archive_is_announced_and_fetched_once_with_no_bar_off_a_terminal(tmp_path, name, caplog, capsys):
    with serve(PACKED) as server, caplog.at_level(logging.INFO):
        get(server, tmp_path, name, md5(PACKED[name]))
        get(server, tmp_path, name)
    assert server.requests == [name]
    assert visible_files(tmp_path) == FILES | {name: PACKED[name]}
    assert f"Downloading {name} ({len(PACKED[name])}B)" in caplog.text
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_progress_bar(tmp_path, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    with serve(PACKED) as server:
        get(server, tmp_path)
    assert "B/s" in terminal.getvalue()


def test_jobs_that_start_together_share_one_download(tmp_path):
    with serve(PACKED) as server, ThreadPoolExecutor(4) as jobs:
        list(jobs.map(lambda _: get(server, tmp_path), range(4)))
    assert server.requests == ["set.tgz"]
    assert FILES.items() <= visible_files(tmp_path).items()


def test_an_archive_put_in_place_is_used_and_no_file_is_overwritten(tmp_path):
    write_files(tmp_path, {"set.tgz": PACKED["set.tgz"], "set/deep/b.txt": b"mine"})
    with serve({}) as server:
        get(server, tmp_path)
    assert server.requests == []
    assert (tmp_path / "set/a.txt").read_bytes() == b"first"
    assert (tmp_path / "set/deep/b.txt").read_bytes() == b"mine"


@pytest.mark.parametrize(("checksum", "message"), [(WRONG_CHECKSUM, "checksum"), (None, "cut off")])
def test_a_bad_archive_put_in_place_is_named_and_kept(tmp_path, checksum, message):
    mine = {"set.tgz": PACKED["set.tgz"][:-4]}
    write_files(tmp_path, mine)
    with serve({}) as server, pytest.raises(InputError, match=f"set.tgz.*{message}.*Delete it"):
        get(server, tmp_path, checksum=checksum)
    assert visible_files(tmp_path) == mine


@each_format
@pytest.mark.parametrize("fault", ["dropped", "short", "a web page", "absent"])
def test_a_bad_download_leaves_nothing_and_says_which_file_to_put_where(tmp_path, name, fault):
    files = {"dropped": PACKED, "short": {name: PACKED[name][:-30]}, "a web page": {name: b"<html>"}}
    with serve(files.get(fault, {}), fault == "dropped") as server, pytest.raises(InputError) as error:
        get(server, tmp_path, name)
    assert f"Get {name} some other way and put it in {tmp_path}" in str(error.value)
    assert visible_files(tmp_path) == {}


@pytest.mark.parametrize("listening", [False, True])
def test_a_server_that_refuses_or_stays_silent_is_given_up_on(tmp_path, monkeypatch, listening):
    monkeypatch.setattr("synczsl.runtime.files.SILENCE_SECONDS", 0.05)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listening:
            mute.listen()
        archive = Archive("set.tgz", f"http://127.0.0.1:{mute.getsockname()[1]}/set.tgz")
        with pytest.raises(InputError, match=r"cannot be reached\. Get set\.tgz"):
            fetch(archive, tmp_path, [tmp_path / "set"])


def test_an_interrupted_unpack_does_not_look_complete_and_needs_no_second_download(tmp_path, monkeypatch):
    def interrupted(archive, target):
        write_files(target, {"set/a.txt": b"fir"})
        raise KeyboardInterrupt

    with serve(PACKED) as server:
        with monkeypatch.context() as patch:
            patch.setattr(download, "unpack", interrupted)
            with pytest.raises(KeyboardInterrupt):
                get(server, tmp_path)
        assert list(visible_files(tmp_path)) == ["set.tgz"]
        write_files(tmp_path, {".partial/unpacked/set/a.txt": b"left by a killed job"})
        get(server, tmp_path)
    assert server.requests == ["set.tgz"]
    assert visible_files(tmp_path) == FILES | {"set.tgz": PACKED["set.tgz"]}


def test_a_folder_that_cannot_be_written_is_named_before_any_download(tmp_path):
    (tmp_path / "file").touch()
    with serve(PACKED) as server, pytest.raises(InputError, match="choose another data_root"):
        get(server, tmp_path / "file" / "set")
    assert server.requests == []


def test_an_archive_without_the_needed_file_is_named(tmp_path):
    with (
        serve({"set.tgz": tar_of({"other": b""})}) as server,
        pytest.raises(InputError, match="not hold set"),
    ):
        get(server, tmp_path)


@each_format
@pytest.mark.parametrize("member", ["../../../escaped", "set\\..\\..\\escaped", "{}/escaped"])
def test_no_member_lands_outside_the_folder(tmp_path, name, member):
    files = FILES | {member.format(tmp_path): b"x"}
    packed = {name: zip_of(files) if name.endswith("zip") else tar_of(files)}
    with serve(packed) as server, pytest.raises(InputError, match="outside its folder"):
        get(server, tmp_path / "data", name)
    assert visible_files(tmp_path) == {}


@pytest.mark.parametrize("kind", [tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE, "zip"])
def test_links_and_devices_are_refused(tmp_path, kind):
    name = "set.zip" if kind == "zip" else "set.tgz"
    if kind == "zip":
        member = zipfile.ZipInfo("set/a.txt")
        member.external_attr = stat.S_IFLNK << 16
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "elsewhere")
    else:
        member = tarfile.TarInfo("set/a.txt")
        member.type, member.linkname = kind, "elsewhere"
        with tarfile.open(tmp_path / name, "w:gz") as archive:
            archive.addfile(member)
    with serve({}) as server, pytest.raises(InputError, match="is a link"):
        get(server, tmp_path, name)
    assert not (tmp_path / "set").exists()
