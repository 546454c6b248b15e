"""A hub on this machine, which the real client talks to; and tiny transformers models to put on it."""

import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import huggingface_hub
import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers, processors

SIDE = 32
LAYERS = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
VISION = LAYERS | {"image_size": SIDE, "patch_size": 8}
WORDS = ["<pad>", "<unk>", "a", "photo", "of", ".", "ash", "birch", "cedar", "elm", "fir", "oak", "<eos>"]
TEXT = LAYERS | {"vocab_size": len(WORDS), "max_position_embeddings": 12}
TEXT |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": len(WORDS) - 1}
SQUASHED = {"size": {"height": SIDE, "width": SIDE}}
CROPPED = {"size": {"shortest_edge": 36}, "crop_size": {"height": SIDE, "width": SIDE}}
TWO_TOWERS = {"vision_config": VISION, "text_config": TEXT}
# The model's class and configuration, and its image processor's.
KINDS = {
    "clip": ("CLIPModel", TWO_TOWERS | {"projection_dim": 8}, "CLIP", CROPPED),
    "siglip": ("SiglipModel", TWO_TOWERS, "Siglip", SQUASHED),
    "siglip2": (
        "Siglip2Model",
        {"vision_config": LAYERS | {"patch_size": 8, "num_patches": 16}, "text_config": TEXT},
        "Siglip2",
        {"patch_size": 8, "max_num_patches": 16},
    ),
    "dinov2": ("Dinov2Model", VISION, "Bit", CROPPED),
    "dinov3": ("DINOv3ViTModel", VISION | {"num_register_tokens": 4}, "DINOv3ViT", SQUASHED),
    "vit": ("ViTForImageClassification", VISION, "ViT", SQUASHED),
    "convnext": (
        "ConvNextForImageClassification",
        {"num_stages": 2, "hidden_sizes": [8, 16], "depths": [1, 1]},
        "ConvNext",
        {"size": {"shortest_edge": SIDE}},
    ),
    "resnet": (
        "ResNetForImageClassification",
        {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
        "ConvNext",
        {"size": {"shortest_edge": SIDE}},
    ),
}


def write_tiny_model(folder, kind, seed=0, **saving):
    """Save a model with random weights as transformers does, and return `folder`."""
    model_name, config, processor_name, steps = KINDS[kind]
    model_class = getattr(transformers, model_name)
    torch.manual_seed(seed)
    model = model_class(model_class.config_class(**json.loads(json.dumps(config))))
    for name, parameter in model.named_parameters():
        if (
            parameter.ndim > 1
        ):  # Its own start is so small that the features would hardly depend on the photo.
            torch.nn.init.normal_(parameter, std=parameter[0].numel() ** -0.5)
        elif name == "logit_scale":
            torch.nn.init.constant_(parameter, 3)
    model.save_pretrained(folder, **saving)
    getattr(transformers, f"{processor_name}ImageProcessor")(**steps).save_pretrained(folder)
    if "text_config" in config:
        words = Tokenizer(models.WordLevel({word: place for place, word in enumerate(WORDS)}, "<unk>"))
        words.pre_tokenizer = pre_tokenizers.Whitespace()
        words.post_processor = processors.TemplateProcessing("$A <eos>", None, [("<eos>", len(WORDS) - 1)])
        tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<pad>")
        tokenizer.save_pretrained(folder)
    return folder


class MockHub(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.commits, self.gated, self.calls = {}, set(), []

    def publish(self, repository, folder):
        """Make the files in `folder` the repository's newest commit, and return that."""
        files = {path.name: path.read_bytes() for path in sorted(folder.iterdir())}
        commit = hashlib.sha1(b"".join(files.values())).hexdigest()
        self.commits.setdefault(repository, {}).update({commit: (commit, files), "main": (commit, files)})
        return commit


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(self.path.partition("?")[0])
        hub.calls.append(path)
        listing = re.fullmatch(r"/api/models/([^/]+/[^/]+)(?:/revision/(.+))?()", path)
        asked = listing or re.fullmatch(r"/([^/]+/[^/]+)/resolve/([^/]+)/(.+)", path)
        repository, revision, name = asked.groups() if asked else (None, None, None)
        if repository not in hub.commits:
            return self.answer(404, {"X-Error-Code": "RepoNotFound"})
        if (revision or "main") not in hub.commits[repository]:
            return self.answer(404, {"X-Error-Code": "RevisionNotFound"})
        commit, files = hub.commits[repository][revision or "main"]
        if listing:
            facts = {"id": repository, "sha": commit, "siblings": [{"rfilename": each} for each in files]}
            return self.answer(200, {}, json.dumps(facts).encode())
        if repository in hub.gated:
            return self.answer(401, {"X-Error-Code": "GatedRepo"})
        if name not in files:
            return self.answer(404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha256(files[name]).hexdigest()}
        return self.answer(200, headers, files[name])

    do_HEAD = do_GET

    def answer(self, status, headers, content=b""):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": str(len(content))}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(name="hub")
def mock_hub(tmp_path, monkeypatch):
    """An empty hub, in place of the real one, and an empty cache of it."""
    with MockHub() as hub:
        address, constants = f"http://127.0.0.1:{hub.server_port}", huggingface_hub.constants
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", address)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path / "cache"))
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        yield hub
        hub.shutdown()
