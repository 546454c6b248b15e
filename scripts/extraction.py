"""Images a second, from JPEG files to features: synczsl, onnxruntime, and a plain PyTorch loop.

    python scripts/extraction.py [--against TREE] [--images N] [--photos FOLDER] [--networks NAME ...]

The weights are random, which changes no timing. A rate counts from the end of the first batch, so it leaves
out building the network. TREE is a checkout of another commit, timed with its own default settings.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms

# Only what every release has, since this file also runs in TREE.
import synczsl
from synczsl.backbones import torchvision as torchvision_adapter
from synczsl.backbones.backbone import Backbone
from synczsl.cli.process import keep_freed_memory
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.features.extract import extract

NETWORKS = ("googlenet", "resnet50", "vit_b_32")
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
DECODING_THREADS = 4  # as synczsl's own default


class Timed(NamedTuple):
    rate: float  # images a second
    features: np.ndarray


class Photos(Dataset):
    """The usual ImageNet preprocessing, by torchvision."""

    def __init__(self, paths: list[Path]) -> None:
        framing = [transforms.Resize(256), transforms.CenterCrop(224)]
        self.transform = transforms.Compose(
            [*framing, transforms.ToTensor(), transforms.Normalize(MEAN, STD)]
        )
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, row: int) -> torch.Tensor:
        return self.transform(Image.open(self.paths[row]).convert("RGB"))


def write_photos(folder: Path, count: int) -> None:
    """Parts of scikit-learn's two sample photos, at CUB's usual 500 × 375 pixels."""
    from sklearn.datasets import load_sample_images

    originals, rng = load_sample_images().images, np.random.default_rng(0)
    folder.mkdir()
    for number in range(count):
        top, left = rng.integers(50), rng.integers(140)
        part = originals[number % 2][top : top + 375, left : left + 500]
        Image.fromarray(part).save(folder / f"{number:05}.jpg", quality=90)


def timed(batches: Iterable[np.ndarray]) -> Timed:
    parts, times = [], []
    for features in batches:
        parts.append(features)
        times.append(time.perf_counter())
    return Timed(sum(map(len, parts[1:])) / (times[-1] - times[0]), np.concatenate(parts))


def by_synczsl(name: str, weights: Path, paths: list[Path]) -> Timed:
    defaults = Path(synczsl.__file__).parents[1] / "configs" / "features" / "torchvision.yaml"
    backbone = Backbone.from_config(
        yaml.safe_load(defaults.read_text()) | {"name": name, "weights": str(weights)}
    )
    steps = []

    def note(progress: Any) -> None:
        steps.append((progress.step, time.perf_counter()))

    features = extract(PhotoFiles(paths), backbone, torch.device("cpu"), None, report=note)
    images, seconds = np.subtract(steps[-1], steps[0])
    return Timed(images / seconds, np.asarray(features))


def by_another_tree(tree: Path, name: str, weights: Path, folder: Path, count: int) -> Timed:
    command = [sys.executable, __file__, "--networks", name, "--photos", folder, "--images", count]
    settings = os.environ | {"PYTHONPATH": str(tree.resolve())}
    subprocess.run([*map(str, command), "--only-synczsl", str(weights)], env=settings, check=True)
    stored = np.load(weights.with_suffix(".npz"))
    if not Path(str(stored["package"])).is_relative_to(tree.resolve()):
        sys.exit(f"{tree} holds no synczsl.")
    return Timed(float(stored["rate"]), stored["features"])


def by_data_loader(network: nn.Module, paths: list[Path]) -> Timed:
    loader = DataLoader(Photos(paths), batch_size=16, num_workers=min(DECODING_THREADS, os.cpu_count() or 1))
    with torch.inference_mode():
        return timed(network(pixels).numpy() for pixels in loader)


def by_onnxruntime(network: nn.Module, file: Path, paths: list[Path]) -> Timed:
    """With every graph optimisation, its fastest batch size, and threads that decode one batch ahead."""
    import onnxruntime

    example, free_batch = (torch.ones(2, 3, 224, 224),), [{0: "batch"}]
    torch.onnx.export(network, example, file, dynamo=True, dynamic_shapes=free_batch, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    photos, input_name = Photos(paths), session.get_inputs()[0].name

    def batches(count: int, size: int) -> Iterator[np.ndarray]:
        rows = [range(start, min(start + size, count)) for start in range(0, count, size)]
        with ThreadPoolExecutor(DECODING_THREADS) as pool:
            ahead = pool.map(photos.__getitem__, rows[0])
            for following in [*rows[1:], range(0)]:
                current, ahead = ahead, pool.map(photos.__getitem__, following)
                yield session.run(None, {input_name: np.stack(list(current))})[0]

    fastest = max((1, 4, 8), key=lambda size: timed(batches(size + 16, size)).rate)
    return timed(batches(len(paths), fastest))


def least_cosine(features: np.ndarray, expected: np.ndarray) -> float:
    return torch.cosine_similarity(torch.tensor(features), torch.tensor(expected)).min().item()


def processor() -> str:
    from synczsl.runtime.devices import has_bfloat16

    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    name, precision = named[1] if named else platform.processor(), "with" if has_bfloat16() else "without"
    return f"{name}, {precision} bfloat16, {torch.get_num_threads()} threads"


def compare(options: argparse.Namespace, scratch: Path) -> None:
    from synczsl.reporting.tables import render

    if not (folder := options.photos):
        write_photos(folder := scratch / "photos", options.images)
    paths, rows = find_photos(folder)[: options.images], []
    print(f"{processor()}; {len(paths)} photos; random weights", flush=True)
    for name in options.networks:
        torch.manual_seed(0)
        network, weights = torchvision_adapter.headless(name, 224, {})[0].eval(), scratch / f"{name}.pt"
        torch.save(network.state_dict(), weights)
        results = {"synczsl": by_synczsl(name, weights, paths), "DataLoader": by_data_loader(network, paths)}
        results["onnxruntime"] = by_onnxruntime(network, scratch / f"{name}.onnx", paths)
        if options.against:
            results[options.against.name] = by_another_tree(
                options.against, name, weights, folder, len(paths)
            )
        for way, (rate, features) in results.items():
            cosine = least_cosine(features, results["DataLoader"].features)
            rows.append([name, way, f"{rate:.1f}", f"{results['synczsl'].rate / rate:.2f}", f"{cosine:.4f}"])
    header = ["Network", "By", "Images a second", "synczsl's speed-up", "Least cosine to DataLoader's"]
    print(render(header, rows, "markdown"))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--against", type=Path, metavar="TREE")
    parser.add_argument("--images", type=int, default=128, help="at least 32")
    parser.add_argument("--photos", type=Path, metavar="FOLDER", help="in place of made-up JPEG files")
    parser.add_argument("--networks", nargs="+", default=NETWORKS, choices=NETWORKS)
    parser.add_argument("--only-synczsl", type=Path, metavar="WEIGHTS", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.images < 32:
        parser.error("--images must be at least 32")
    keep_freed_memory()  # The commands set this. Here it holds for every contender.
    if weights := options.only_synczsl:
        result = by_synczsl(options.networks[0], weights, find_photos(options.photos)[: options.images])
        np.savez(weights.with_suffix(".npz"), package=synczsl.__file__, **result._asdict())
        return
    with tempfile.TemporaryDirectory() as scratch:
        compare(options, Path(scratch))


if __name__ == "__main__":
    main()
