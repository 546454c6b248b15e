"""Precision, folding and reduced decoding: the same features as the plain network's, or a fallback."""

import hashlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from synczsl.backbones.backbone import Backbone, features_config
from synczsl.data.photos import ForgivingPhotos, PhotoFiles, Pictures, at_reduced_size
from synczsl.errors import InputError
from synczsl.features import inference
from synczsl.features.cache import key_of
from synczsl.features.encoder import Encoder, frame
from synczsl.features.extract import extract
from synczsl.features.inference import FastEncoder, precision_on
from synczsl.runtime.devices import tf32
from tests.backbones.mock_hub import write_tiny_model
from tests.features.helpers import CPU, Noise, backbone, tiny_backbone


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4)
        self.norm.running_mean.normal_()
        self.norm.running_var.uniform_(0.5, 2)

    def forward(self, pixels):
        return self.norm(self.conv(pixels)).relu()

    def reuses(self, pixels):
        maps = self.conv(pixels)
        return self.norm(maps) + 0.02 * maps

    def fails(self, pixels):
        return self(pixels.float())

    def drifts(self, pixels):
        return self(pixels) + 1000 - 1000

    def overflows(self, pixels):
        return self(pixels) / ((1 + pixels.new_tensor(1e-3)) - 1)

    def overflows_on_white(self, pixels):
        is_white = pixels.amin((1, 2, 3), keepdim=True) > 1.7
        return torch.where(is_white, self.overflows(pixels), self(pixels))


class Outlying(nn.Module):
    """One huge channel, which the next layer ignores, leaves the others no bits."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 6, bias=False)
        self.linear.weight.data[:, 0] = 0

    def forward(self, pixels):
        return self.linear(nn.functional.pad(pixels.mean((2, 3)), (1, 0), value=1e4))


class Hooked(nn.Module):
    """As people often tap a network."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(16, 6)
        self.linear.register_forward_hook(lambda layer, inputs, output: setattr(self, "kept", output))

    def forward(self, pixels):
        self.linear(pixels[:, 0, 0])
        return self.kept


class Mingling(Hooked):
    """A photo's features depend on its neighbour's, as they may in their last bits."""

    def forward(self, pixels):
        return self.linear(pixels[:, 0, 0]) + 1e-3 * pixels.mean()


class Probing(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(16, 2, batch_first=True)

    def forward(self, pixels):
        tokens = pixels.flatten(1, 2)
        return self.attention(tokens[:, :1], tokens, tokens)[0]


class Locked(Awkward):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


@pytest.fixture
def hardware(monkeypatch):
    """Sets whether the processor claims bfloat16. PyTorch emulates it on any."""
    return lambda has: monkeypatch.setattr(inference, "has_bfloat16", lambda: has)


def awkward(folder, method=None, network="Awkward"):
    torch.manual_seed(0)
    torch.save(globals()[network]().state_dict(), folder / "awkward.pt")
    config = {"_target_": f"{__name__}.{network}", "weights": str(folder / "awkward.pt"), "method": method}
    return backbone("module", **config, resize=16, crop=16, precision="auto")


def run(spec, images=None, cache=None, **options):
    images = images or Noise(inference.FEWEST_PHOTOS)
    return extract(images, spec, CPU, cache, trusted_target=spec.target, **options)[np.arange(len(images))]


def exact(spec, images=None):
    return run(replace(spec, precision="float32"), images)


@pytest.mark.parametrize(("has_bfloat16", "tolerance"), [(True, 2e-2), (False, 1e-5)])
def test_the_fast_copy_is_folded_and_leaves_the_original_alone(tmp_path, hardware, has_bfloat16, tolerance):
    hardware(has_bfloat16)
    spec, pixels = awkward(tmp_path), torch.rand(3, 3, 16, 16)
    encoder = Encoder(spec, spec.target)
    expected = encoder(pixels).detach()
    fast = FastEncoder(encoder, CPU)
    assert isinstance(fast.faster.network.norm, nn.Identity)
    assert fast.faster.network.conv.weight.dtype == (torch.bfloat16 if has_bfloat16 else torch.float32)
    np.testing.assert_allclose(fast(pixels), expected, atol=tolerance)
    assert torch.equal(encoder(pixels), expected)


def test_a_convolution_whose_output_is_used_twice_is_not_folded(tmp_path, hardware):
    hardware(False)
    spec = awkward(tmp_path, "reuses")
    np.testing.assert_allclose(run(spec), exact(spec), atol=1e-6)


@pytest.mark.parametrize("fault", ["fails", "drifts", "overflows"])
def test_a_backbone_that_bfloat16_does_not_suit_falls_back_and_says_so(tmp_path, hardware, caplog, fault):
    hardware(True)
    spec = awkward(tmp_path, fault)
    np.testing.assert_allclose(run(spec), exact(spec), rtol=1e-5)
    (message,) = caplog.messages
    assert f"Awkward {fault}" in message
    assert "falls back to float32" in message


def test_only_the_photo_that_overflows_is_done_again(tmp_path, hardware, caplog):
    hardware(True)
    spec = awkward(tmp_path, "overflows_on_white")
    noise, white = Noise(1).open(0), Image.new("RGB", (16, 16), "white")
    features = run(spec, Pictures([noise, white]))
    np.testing.assert_allclose(features[:1], run(spec, Pictures([noise])), atol=1e-3)
    np.testing.assert_allclose(features[1:], exact(spec, Pictures([white])), rtol=1e-5)
    assert "overflows on some images" in caplog.text


def test_each_precision_has_its_own_cache_entry_and_any_runs_without_bfloat16(tmp_path, hardware, caplog):
    spec = tiny_backbone(tmp_path, precision="bfloat16")[0]
    stored = Backbone.from_dict(json.loads(json.dumps(spec.to_dict())))
    hardware(True)
    rounded = run(stored, cache=tmp_path / "cache")
    run(replace(stored, precision="auto"), cache=tmp_path / "cache")
    assert len(list((tmp_path / "cache").iterdir())) == 1
    hardware(False)
    np.testing.assert_allclose(run(stored, cache=tmp_path / "cache"), exact(spec), atol=1e-5)
    assert 1e-4 < np.abs(rounded - exact(spec)).max() < 0.1
    assert "no bfloat16" in caplog.text


def test_a_released_backbone_keeps_its_form_its_cache_key_and_float32(hardware):
    hardware(True)
    released = {"name": "googlenet", "target": None, "args": {}, "method": None, "weights": "IMAGENET1K_V1"}
    released |= {"digest": "1378be20", "resize": 256, "crop": 224, "interpolation": "bilinear"}
    released |= {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
    spec = Backbone.from_dict(released)
    assert spec.to_dict() == released
    assert spec == Backbone.from_config({"name": "googlenet", "weights": "IMAGENET1K_V1"})
    recipe = json.dumps([1, "photos", released | {"weights": None}], sort_keys=True)
    key = key_of(["photos"], spec, precision_on(CPU, spec))
    assert key == hashlib.sha256(recipe.encode()).hexdigest()[:24]
    assert precision_on(CPU, spec) == precision_on(CPU, backbone("gradients", precision="auto")) == "float32"
    assert precision_on(CPU, replace(spec, precision="auto")) == "bfloat16"
    assert precision_on(torch.device("mps"), replace(spec, precision="auto")) == "float32"


def transformer(folder, precision):
    """A small DINOv2 with random weights."""
    if not (folder / "dinov2").exists():
        write_tiny_model(folder / "dinov2", "dinov2")
    return Backbone.from_config(features_config({"name": folder / "dinov2", "precision": precision}))


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(("has_bfloat16", "tolerance"), [(True, 5e-2), (False, 1e-5)])
def test_streams_keep_the_photos_order_and_the_processs_threads(
    tmp_path, hardware, caplog, has_bfloat16, tolerance
):
    hardware(has_bfloat16)
    spec, photos = transformer(tmp_path, "auto"), Noise(19)
    assert FastEncoder(Encoder(spec), CPU).streams.count == 2
    expected = exact(spec, photos)
    errors = np.linalg.norm(run(spec, photos) - expected, axis=1)
    assert (errors < tolerance * np.linalg.norm(expected, axis=1)).all()
    assert not caplog.messages
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


def test_attention_does_not_copy_its_weights_for_each_token(tmp_path, hardware):
    hardware(False)
    spec = awkward(tmp_path, network="Probing")
    fast = FastEncoder(Encoder(spec, spec.target), CPU)
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True
    ) as record:
        fast(torch.rand(2, 3, 16, 16))
    batches = {event.input_shapes[0][0] for event in record.events() if event.name == "aten::bmm"}
    assert batches == {4}  # two photos' two heads, and not their 48 tokens


def test_a_few_photos_in_float32_wait_for_no_copy(tmp_path, hardware):
    hardware(False)
    encoder = Encoder(transformer(tmp_path, "auto"))
    assert FastEncoder(encoder, CPU, photo_count=1).faster is None
    assert FastEncoder(encoder, CPU, photo_count=100).faster is not None


@pytest.mark.usefixtures("two_threads")
def test_int8_is_near_float32_and_the_same_in_any_batch(tmp_path, caplog):
    spec, photos = transformer(tmp_path, "int8"), Noise(2 * inference.PHOTOS_A_STREAM + 3)
    features, expected = run(Backbone.from_dict(spec.to_dict()), photos), exact(spec, photos)
    assert 1e-4 < np.linalg.norm(features - expected) / np.linalg.norm(expected) < 0.05
    np.testing.assert_array_equal(run(spec, photos, batch_size=3), features)
    np.testing.assert_array_equal(run(spec, Pictures([photos.open(4)])), features[4:5])
    assert not caplog.messages


def test_int8_runs_photos_alone_where_a_pair_would_change_them(tmp_path):
    spec = replace(awkward(tmp_path, network="Mingling"), precision="int8")
    np.testing.assert_array_equal(run(spec), run(spec, batch_size=1))


@pytest.mark.parametrize(
    ("network", "fault"),
    [("Awkward", "has no linear layer"), ("Outlying", "drifts by"), ("Locked", "cannot be copied")],
)
def test_what_int8_does_not_suit_falls_back_and_says_so(tmp_path, hardware, caplog, network, fault):
    hardware(False)
    spec = replace(awkward(tmp_path, network=network), precision="int8")
    np.testing.assert_allclose(run(spec), exact(spec), atol=1e-5)
    (message,) = caplog.messages
    assert f"In int8 the backbone {__name__}.{network} {fault}" in message


@pytest.mark.parametrize("precision", ["auto", "int8"])
def test_a_network_whose_hook_keeps_the_features_gives_each_photo_its_own(tmp_path, hardware, precision):
    hardware(False)
    spec = replace(awkward(tmp_path, network="Hooked"), precision=precision)
    np.testing.assert_allclose(run(spec, batch_size=1), exact(spec), atol=1e-5)


@pytest.mark.parametrize(("is_native", "expected"), [(True, "bfloat16"), (False, "float16")])
def test_cuda_takes_bfloat16_only_in_hardware(monkeypatch, is_native, expected):
    def is_supported(including_emulation=True):
        return is_native or including_emulation

    monkeypatch.setattr(torch.cuda, "is_bf16_supported", is_supported)
    spec = backbone("googlenet", precision="bfloat16")
    assert precision_on(torch.device("cuda"), spec) == expected
    assert precision_on(torch.device("cuda"), replace(spec, precision="int8")) == "float16"


def test_tf32_is_forbidden_in_convolutions_and_then_allowed_again():
    def is_allowed():
        cudnn = torch.backends.cudnn
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    with tf32(allowed=False, in_convolutions=True):
        assert not is_allowed()
    assert is_allowed()


def large_jpeg(path, orientation=1):
    """Patches of colour, so that any shift or turn shows."""
    patches = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(patches).resize((1203, 805), Image.Resampling.BILINEAR).save(path, exif=exif, quality=95)
    return path


@pytest.mark.parametrize("orientation", [1, 2, 6, 7])
@pytest.mark.parametrize(
    ("box", "divisor"),
    [(None, 8), ((301, 203, 400, 290), 4), ((1050, -20, 900, 700), 2), ((9, 9, 70, 70), 1)],
)
def test_reduced_decoding_shows_the_same_part_the_same_way_up(tmp_path, orientation, box, divisor):
    photos = PhotoFiles([large_jpeg(tmp_path / "a.jpg", orientation)], box and np.array([box]))
    spec = Backbone("gradients", resize=32, crop=32)
    whole, reduced = photos.open(0), at_reduced_size(photos, 32).open(0)
    np.testing.assert_allclose(reduced.size, np.divide(whole.size, divisor), atol=1)
    assert np.abs(frame(reduced, spec).astype(int) - frame(whole, spec)).mean() < 3


def test_only_float32_decodes_at_full_size(tmp_path, hardware):
    hardware(False)
    spec, path = awkward(tmp_path), large_jpeg(tmp_path / "a.jpg")
    photos = PhotoFiles([path])
    np.testing.assert_array_equal(exact(spec, photos), exact(spec, Pictures([Image.open(path)])))
    assert 1e-5 < np.abs(run(spec, photos) - exact(spec, photos)).max() < 0.05
    np.testing.assert_allclose(
        run(spec, Pictures([path, Image.open(path)]))[:1], run(spec, photos), atol=1e-6
    )


def test_reduced_decoding_keeps_the_reports_of_bad_photos_and_boxes(tmp_path):
    forgiving = ForgivingPhotos([tmp_path / "absent.jpg"])
    at_reduced_size(forgiving, 32).open(0)
    assert list(forgiving.faults) == [0]
    outside = PhotoFiles([large_jpeg(tmp_path / "a.jpg")], np.array([[2000, 0, 500, 500]]))
    with pytest.raises(InputError, match="1203 × 805 pixels"):
        at_reduced_size(outside, 32).open(0)
