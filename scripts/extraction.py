"""From JPEG files to features: synczsl beside onnxruntime, OpenVINO and plain PyTorch.

    python scripts/extraction.py [fit] [resnet50] [start-up] [--against TREE] [--images N] [--photos FOLDER]

fit        images a second through the two networks of `synczsl fit`, SigLIP and DINOv2-small
resnet50   the same for ResNet-50, with random weights; TREE, a checkout of another commit, runs it too
start-up   `synczsl predict` on one photo, beside a transformers script that uses SigLIP alone

A rate counts from the end of the first batch, so it leaves out building the network. The contenders take
turns, and their medians count. OpenVINO takes part if it is installed. With ONEDNN_MAX_CPU_ISA=AVX512_CORE,
an AVX-512 processor stands in for one without bfloat16 and VNNI, except in onnxruntime's int8.
"""

import argparse
import copy
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from PIL import Image
from torch import Tensor, nn

SIGLIP, DINOV2 = "google/siglip-base-patch16-224", "facebook/dinov2-small"
NAMES = ("flower", "pagoda", "harbour")  # Few names favour the plain script, which must encode them.
DECODING_THREADS = 4  # as synczsl's own default
REFERENCE = "onnxruntime, float32"
PLAIN_SCRIPT = f"""
import sys, torch
from PIL import Image
from transformers import AutoModel, AutoProcessor
model = AutoModel.from_pretrained({SIGLIP!r}, local_files_only=True)
processor = AutoProcessor.from_pretrained({SIGLIP!r}, local_files_only=True)
texts = [f"a photo of a {{name}}." for name in {NAMES!r}]
inputs = processor(text=texts, images=Image.open(sys.argv[1]), padding="max_length", return_tensors="pt")
with torch.inference_mode():
    print(model(**inputs).logits_per_image.argmax())
"""

Engine = Callable[[Tensor], np.ndarray]  # from normalised pixels to features


class Timed(NamedTuple):
    rate: float  # images a second
    features: np.ndarray
    peaks: str = ""  # of memory, after the first batch and after the last


class Network(NamedTuple):
    module: nn.Module
    preprocess: Callable[[Image.Image], Tensor]


class Pooled(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixels: Tensor) -> Tensor:
        return self.model(pixels).pooler_output


def write_photos(folder: Path, count: int, megapixels: float) -> None:
    """Parts of scikit-learn's two sample photos. Large ones get a sensor's noise, which slows decoding."""
    from sklearn.datasets import load_sample_images

    originals, rng = load_sample_images().images, np.random.default_rng(0)
    height = round((megapixels * 1e6 * 3 / 4) ** 0.5)
    noise = rng.integers(-6, 7, (height, height * 4 // 3, 1), dtype=np.int16) if megapixels > 1 else 0
    folder.mkdir(parents=True)
    for number in range(count):
        top, left = rng.integers(50), rng.integers(140)
        part = Image.fromarray(originals[number % 2][top : top + 375, left : left + 500])
        pixels = np.asarray(part.resize((height * 4 // 3, height))).astype(np.int16) + noise
        Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(folder / f"{number:05}.jpg", quality=90)


# synczsl


def run_synczsl(job: dict[str, Any]) -> None:
    """This may run in another commit's tree, so it imports by the names that every release has."""
    from synczsl.data.photos import PhotoFiles  # noqa: I001 (The old names are no files.)
    from synczsl.features.backbone import Backbone
    from synczsl.features.extract import extract

    keep_freed_memory()
    backbones, steps = [Backbone.from_config(config) for config in job["configs"]], []

    def note(progress: Any) -> None:
        steps.append((progress.step, time.perf_counter(), peak_bytes()))

    one_or_several = backbones if len(backbones) > 1 else backbones[0]
    features = extract(PhotoFiles(job["paths"]), one_or_several, torch.device("cpu"), None, report=note)
    images, seconds, _ = np.subtract(steps[-1], steps[0])
    peaks = f"{steps[0][2] / 1e9:.2f}, {steps[-1][2] / 1e9:.2f}"
    np.savez(job["out"], rate=images / seconds, features=features[np.arange(len(job["paths"]))], peaks=peaks)


def peak_bytes() -> int:
    """Linux's own count, since `getrusage` starts from the parent's peak. Elsewhere, the memory in use."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else psutil.Process().memory_info().rss


def keep_freed_memory() -> None:
    """The commands set this. Here it holds for every contender."""
    try:
        from synczsl.cli.process import keep_freed_memory
    except ImportError:
        from synczsl.cli.allocator import keep_freed_memory
    keep_freed_memory()


def by_synczsl(tree: Path, configs: list[dict[str, Any]], scratch: Path, paths: list[Path]) -> Timed:
    """In a process of its own, which has its own peak of memory."""
    job = {"configs": configs, "paths": list(map(str, paths)), "out": str(scratch / "timed.npz")}
    settings = os.environ | {"PYTHONPATH": str(tree.resolve())}
    command = [sys.executable, __file__, "--job"]
    subprocess.run(command, input=json.dumps(job), text=True, env=settings, check=True)
    stored = np.load(job["out"])
    return Timed(float(stored["rate"]), stored["features"], str(stored["peaks"]))


# The peers


def hub_network(name: str) -> Network:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model = transformers.AutoModel.from_pretrained(name)
    processor = transformers.AutoImageProcessor.from_pretrained(name)
    tower = Pooled(getattr(model, "vision_model", model)).eval()
    return Network(tower, lambda picture: processor(picture, return_tensors="pt").pixel_values[0])


def resnet50(weights: Path) -> Network:
    """With random weights, which change no timing. They are saved as `weights`."""
    import torchvision

    torch.manual_seed(0)
    network = torchvision.models.resnet50().eval()
    torch.save(network.state_dict(), weights)
    network.fc = nn.Identity()
    return Network(network, torchvision.models.ResNet50_Weights.IMAGENET1K_V1.transforms())


def in_pytorch(network: nn.Module, dtype: torch.dtype) -> Engine:
    converted = copy.deepcopy(network).to(dtype)
    return torch.inference_mode()(lambda pixels: converted(pixels.to(dtype)).float().numpy())


def exported(network: nn.Module, file: Path) -> Path:
    example, free_batch = (torch.ones(2, 3, 224, 224),), [{0: "batch"}]
    torch.onnx.export(network, example, file, dynamo=True, dynamic_shapes=free_batch, verbose=False)
    return file


def quantised(file: Path) -> Path:
    """onnxruntime's dynamic int8, which has one scale for a whole batch."""
    import onnx
    from onnxruntime.quantization import quantize_dynamic

    graph, target = onnx.load(file), file.with_suffix(".int8.onnx")
    del graph.graph.value_info[:]  # The quantiser transposes weights, and would trip on their old shapes.
    quantize_dynamic(graph, target, op_types_to_quantize=["MatMul"], per_channel=True, reduce_range=True)
    return target


def in_onnxruntime(file: Path) -> Engine:
    """With every graph optimisation. Its threads stop spinning between calls, so as not to slow the next."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    return lambda pixels: session.run(None, {session.get_inputs()[0].name: pixels.numpy()})[0]


def in_openvino(file: Path, precision: str) -> Engine:
    """Tuned for throughput, with a photo in each stream. `precision` is bf16 or f32."""
    sys.modules["openvino_telemetry"] = None  # It then uses a stub, which sends nothing.
    import openvino

    graph = openvino.Core().read_model(file)
    graph.reshape([1, 3, 224, 224])
    threads = torch.get_num_threads()
    settings = {"PERFORMANCE_HINT": "THROUGHPUT", "INFERENCE_NUM_THREADS": threads, "NUM_STREAMS": threads}
    settings["INFERENCE_PRECISION_HINT"] = precision
    queue, rows = openvino.AsyncInferQueue(openvino.compile_model(graph, "CPU", settings)), {}
    queue.set_callback(lambda request, row: rows.update({row: request.get_output_tensor().data[0].copy()}))

    def run(pixels: Tensor) -> np.ndarray:
        for row, photo in enumerate(pixels.split(1)):
            queue.start_async(photo.numpy(), row)
        queue.wait_all()
        return np.stack([rows[row] for row in range(len(pixels))])

    return run


def by_peer(networks: Sequence[Network], engines: Sequence[Engine], size: int, paths: list[Path]) -> Timed:
    """Each photo is decoded once, by threads that keep one batch ahead."""

    def read(path: Path) -> list[Tensor]:
        picture = Image.open(path).convert("RGB")
        return [network.preprocess(picture) for network in networks]

    batches, parts, times = [paths[start : start + size] for start in range(0, len(paths), size)], [], []
    with ThreadPoolExecutor(DECODING_THREADS) as pool:
        ahead = pool.map(read, batches[0])
        for following in [*batches[1:], []]:
            current, ahead = ahead, pool.map(read, following)
            inputs = [torch.stack(pixels) for pixels in zip(*current, strict=True)]
            parts.append(np.hstack([run(pixels) for run, pixels in zip(engines, inputs, strict=True)]))
            times.append(time.perf_counter())
    return Timed(sum(map(len, parts[1:])) / (times[-1] - times[0]), np.concatenate(parts))


def peers(networks: Sequence[Network], scratch: Path, with_int8: bool) -> Iterator[tuple[str, list[Engine]]]:
    from synczsl.runtime.devices import has_bfloat16

    modules = [network.module for network in networks]
    files = [exported(module, scratch / f"{place}.onnx") for place, module in enumerate(modules)]
    yield REFERENCE, [in_onnxruntime(file) for file in files]
    yield "plain PyTorch, float32", [in_pytorch(module, torch.float32) for module in modules]
    if has_bfloat16():
        yield "plain PyTorch, bfloat16", [in_pytorch(module, torch.bfloat16) for module in modules]
    if find_spec("openvino"):
        name, precision = ("bfloat16", "bf16") if has_bfloat16() else ("float32", "f32")
        yield f"OpenVINO, {name}", [in_openvino(file, precision) for file in files]
    if with_int8:
        yield "onnxruntime, int8", [in_onnxruntime(quantised(file)) for file in files]


# The comparisons


def compare_rates(part: str, options: argparse.Namespace, paths: list[Path], scratch: Path) -> None:
    from synczsl.reporting.tables import render

    if part == "fit":
        networks = [hub_network(name) for name in (SIGLIP, DINOV2)]
        configs = [{"library": "hub", "name": name} for name in (SIGLIP, DINOV2)]
    else:
        networks = [resnet50(scratch / "resnet50.pt")]
        configs = [{"name": "resnet50", "weights": str(scratch / "resnet50.pt")}]

    def ours(tree: Path, precision: str) -> Callable[[list[Path]], Timed]:
        return partial(by_synczsl, tree, [each | {"precision": precision} for each in configs], scratch)

    here = Path(__file__).parents[1]
    contenders = {"synczsl, auto": ours(here, "auto")}
    if part == "fit":
        contenders["synczsl, int8"] = ours(here, "int8")
    elif options.against:
        contenders[f"{options.against.name}, auto"] = ours(options.against, "auto")
    for name, engines in peers(networks, scratch, with_int8=part == "fit"):
        run = partial(by_peer, networks, engines)
        rates = {size: run(size, paths[: size + 8]).rate for size in options.batch_sizes}
        contenders[name] = partial(run, max(rates, key=rates.__getitem__))

    turns = [{name: run(paths) for name, run in contenders.items()} for _ in range(options.turns)]
    rows = []
    for name, last in turns[-1].items():
        rate = statistics.median(turn[name].rate for turn in turns)
        ratios = [turn[name].rate / turn[REFERENCE].rate for turn in turns]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        cosine = least_cosine(last.features, turns[-1][REFERENCE].features, part)
        rows.append([name, f"{rate:.2f}", spread, f"{cosine:.4f}", last.peaks])
    header = [part, "Images a second", "Ratio to float32 onnxruntime", "Least cosine", "Peak GB: first, last"]
    print(render(header, rows, "markdown"), flush=True)


def least_cosine(features: np.ndarray, expected: np.ndarray, part: str) -> float:
    """Over the photos, and over each network's own block."""
    edges = [768] if part == "fit" else []
    blocks = zip(np.hsplit(features, edges), np.hsplit(expected, edges), strict=True)
    return min(torch.cosine_similarity(torch.tensor(a), torch.tensor(b)).min().item() for a, b in blocks)


def compare_start_up(options: argparse.Namespace, paths: list[Path], scratch: Path) -> None:
    """The model has learned from photos, so that it runs both networks."""
    folder, model, photo = scratch / "folder", scratch / "model", paths[-1]
    for number, path in enumerate(paths[:12]):
        of_class = folder / "images" / NAMES[number % 2]
        of_class.mkdir(parents=True, exist_ok=True)
        (of_class / f"{number}{path.suffix}").write_bytes(path.read_bytes())
    (folder / "classes.txt").write_text("\n".join(NAMES))
    synczsl = [sys.executable, "-m", "synczsl"]
    settings = os.environ | {"SYNCZSL_CACHE": str(scratch / "cache")}

    def seconds(command: list[Any]) -> float:
        start = time.perf_counter()
        subprocess.run(command, env=settings, check=True, capture_output=True)
        return time.perf_counter() - start

    seconds([*synczsl, "fit", folder, "--out", model])
    commands = [*synczsl, "predict", model, photo], [sys.executable, "-c", PLAIN_SCRIPT, photo]
    turns = [list(map(seconds, commands)) for _ in range(1 + options.turns)][1:]  # The first warms the disk.
    ours, plain = np.median(turns, axis=0)
    print(
        f"One photo: synczsl predict {ours:.1f} s, plain SigLIP {plain:.1f} s; {ours / plain:.2f} of its time"
    )


def processor() -> str:
    from synczsl.features.kernels import largest_int8_weight
    from synczsl.runtime.devices import has_bfloat16

    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    name = named[1] if named else platform.processor()
    bfloat16, vnni = ("with" if has else "without" for has in (has_bfloat16(), largest_int8_weight() == 127))
    return f"{name}, {bfloat16} bfloat16, {vnni} VNNI, {torch.get_num_threads()} threads"


def main() -> None:
    if sys.argv[1:] == ["--job"]:
        run_synczsl(json.load(sys.stdin))
        return
    from synczsl.data.photos import find_photos

    every_part = ["fit", "resnet50", "start-up"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=every_part, metavar="PART")
    parser.add_argument("--against", type=Path, metavar="TREE")
    parser.add_argument("--images", type=int, default=48 * min(torch.get_num_threads(), 8))
    parser.add_argument("--photos", type=Path, metavar="FOLDER", help="in place of made-up JPEG files")
    parser.add_argument("--megapixels", type=float, default=0.1875, help="of the made-up files")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 4, 8], help="A peer gets its best.")
    options = parser.parse_args()
    if set(options.parts) - set(every_part):
        parser.error(f"the parts are {', '.join(every_part)}")
    if options.images < 32 * min(torch.get_num_threads(), 8):
        parser.error("--images must be at least 32 for each thread, so that there are two batches")
    if options.against and not (options.against / "synczsl").is_dir():
        parser.error(f"{options.against} holds no synczsl")
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if options.photos is None:
            write_photos(scratch / "photos", options.images, options.megapixels)
        paths = find_photos(options.photos or scratch / "photos")[: options.images]
        print(f"{processor()}; {len(paths)} photos", flush=True)
        for part in options.parts:
            if part == "start-up":
                compare_start_up(options, paths, scratch)
            else:
                compare_rates(part, options, paths, scratch)


if __name__ == "__main__":
    main()
