"""Miniature copies of published archives, and a loopback server that hands them out."""

import hashlib
import io
import tarfile
import threading
import zipfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
from hydra.utils import get_method
from omegaconf import OmegaConf
from PIL import Image

CONFIGS = Path(__file__).parents[2] / "configs" / "dataset"
WRONG_CHECKSUM = "md5:" + "0" * 32
BOX = (16, 8, 32, 40)  # x, y, width, height of every miniature bird


def load(dataset, root, seed=0, **overrides):
    """The data set as its shipped config builds it, but with no address that leaves this machine."""
    config = OmegaConf.load(CONFIGS / f"{dataset}.yaml")
    assert set(overrides) <= set(config), "not a key of the config"
    whole = OmegaConf.create({"data_root": str(root), "seed": seed, "dataset": config})
    settings = OmegaConf.to_container(whole.dataset, resolve=True)
    loader = get_method(settings.pop("_target_"))
    with serve({}) as empty:
        addresses = {key: empty.url("absent") for key in settings if key.endswith("url")}
        return loader(**(settings | addresses | overrides))


def jpeg(pixels):
    stream = io.BytesIO()
    Image.fromarray(np.asarray(pixels, dtype=np.uint8)).save(stream, "JPEG", quality=95)
    return stream.getvalue()


def numbered(values):
    return "".join(f"{number} {value}\n" for number, value in enumerate(values, 1)).encode()


def matrix(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def cub_files(classes=15, per_class=4):
    """CUB's layout as {name: bytes}. A bird is a patch on grey, whose colour is its class's attributes."""
    random = np.random.default_rng(0)
    colours = random.integers(20, 236, (classes, 3))
    names = [f"{number:03}.Bird_{chr(64 + number)}" for number in range(1, classes + 1)]
    labels = np.repeat(np.arange(classes), per_class)
    photos = [f"{names[label]}/bird_{row}.jpg" for row, label in enumerate(labels)]
    files = {
        "attributes.txt": numbered(f"has_colour::{colour}" for colour in ("red", "green", "blue")),
        "CUB_200_2011/classes.txt": numbered(names),
        "CUB_200_2011/images.txt": numbered(photos),
        "CUB_200_2011/image_class_labels.txt": numbered(labels + 1),
        "CUB_200_2011/bounding_boxes.txt": numbered(" ".join(f"{x:.1f}" for x in BOX) for _ in photos),
        "CUB_200_2011/train_test_split.txt": numbered(row % 2 for row in range(len(photos))),
        "CUB_200_2011/attributes/class_attribute_labels_continuous.txt": matrix(colours / 2.55),
    }
    x, y, width, height = BOX
    for photo, label in zip(photos, labels, strict=True):
        pixels = np.full((64, 80, 3), 128)
        pixels[y : y + height, x : x + width] = colours[label] + random.integers(-15, 16, (height, width, 3))
        files[f"CUB_200_2011/images/{photo}"] = jpeg(pixels)
    return files


def cub_archive(classes=15, per_class=4):
    """The bytes of a miniature CUB_200_2011.tgz. Its classes are not the real ones: use `dataset.split=0`."""
    return tar_of(cub_files(classes, per_class))


def tar_of(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def zip_of(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def md5(content):
    return f"md5:{hashlib.md5(content).hexdigest()}"


@dataclass
class Server:
    port: int = 0
    requests: list = field(default_factory=list)

    def url(self, name):
        return f"http://127.0.0.1:{self.port}/{name}"


@contextmanager
def serve(files, cut_off=False):
    """Serve {name: bytes} on loopback. With `cut_off`, the connection drops half way through each file."""
    server = Server()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path[1:])
            content = files.get(self.path[1:])
            if content is None:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if cut_off else content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        server.port = http.server_port
        threading.Thread(target=http.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server
        finally:
            http.shutdown()


@contextmanager
def serve_cub(cut_off=False, wrong_checksum=False):
    """Serve the miniature CUB; yield the settings under `dataset` that fetch it: url, checksum and split."""
    archive = cub_archive()
    with serve({"CUB_200_2011.tgz": archive}, cut_off) as server:
        checksum = WRONG_CHECKSUM if wrong_checksum else md5(archive)
        yield {"url": server.url("CUB_200_2011.tgz"), "checksum": checksum, "split": 0}
