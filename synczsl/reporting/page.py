"""Predictions as one HTML page that needs no other file. Users' text enters it only as JSON data."""

import base64
import hashlib
import io
import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import resources
from string import Template
from typing import Any

from synczsl.data.dataset import Images
from synczsl.data.inputs import Batch
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model
from synczsl.model.explain import Contrasts, nearest_seen
from synczsl.model.top_k import TopK
from synczsl.reporting.tables import printable

MOST_INPUTS = 20_000
THUMBNAIL = 160  # pixels
DOUBTFUL_BELOW = 0.5


def check_size(inputs: int) -> None:
    if inputs > MOST_INPUTS:
        raise InputError(
            f"A page holds up to {MOST_INPUTS:,} inputs, not {inputs:,}. Write CSV, or give fewer."
        )


def prediction_page(model: Model, candidates: Candidates, batches: Sequence[Batch], top_k: TopK) -> str:
    """The page for the inputs of `batches`, whose predictions are `top_k`."""
    names: list[str] = []
    thumbnails: list[str | None] = []
    with ThreadPoolExecutor(4) as pool:
        for batch in batches:
            names += list(batch.names)
            thumbnails += pool.map(partial(_thumbnail, batch.photos), range(len(batch.names)))
    inputs = [
        {
            "name": printable(name),
            "photo": photo,
            "top": top,
            "probabilities": shares,
            "unfamiliar": unfamiliar,
        }
        for name, photo, top, shares, unfamiliar in zip(
            names,
            thumbnails,
            top_k.places.tolist(),
            top_k.probabilities.astype(float).round(4).tolist(),
            top_k.unfamiliar.tolist(),
            strict=True,
        )
    ]
    adapted = bool(candidates.updates and candidates.updates.shifts.any())
    data = {"inputs": inputs, "method": printable(model.method), "adapted": adapted}
    data |= {"doubtfulBelow": DOUBTFUL_BELOW, **_classes(model, candidates)}
    data["contrasts"] = _contrasts(model, candidates, top_k)

    html, style, script = (_asset(f"page.{kind}") for kind in ("html", "css", "js"))
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    inert = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")  # No name can end the element.
    return Template(html).substitute(style=style, script=script, script_hash=script_hash, data=inert)


def _classes(model: Model, candidates: Candidates) -> dict[str, Any]:
    seen = [
        printable(str(name))
        for name, is_seen in zip(model.classes, model.seen.tolist(), strict=True)
        if is_seen
    ]
    nearest, described = nearest_seen(model, candidates.descriptions), candidates.descriptions.any(1).tolist()
    taught = candidates.updates.counts.tolist() if candidates.updates else [0] * len(described)
    classes = []
    for place, label in enumerate(candidates.labels):
        pairs = zip(nearest.places[place], nearest.nearness[place].tolist(), strict=True)
        sources = [[seen[at], round(value, 3)] for at, value in pairs if described[place]]
        classes.append({"name": printable(str(label)), "madeFrom": sources, "taught": round(taught[place])})
    return {"classes": classes, "meaning": nearest.meaning}


def _contrasts(model: Model, candidates: Candidates, top_k: TopK) -> dict[str, list[str]]:
    """By "class,rival", for each winner and runner-up, both ways round."""
    contrasts = Contrasts(model, candidates)
    pairs = {tuple(top[:2]) for top in top_k.places.tolist() if len(top) > 1}
    pairs |= {pair[::-1] for pair in pairs}
    return {f"{a},{b}": list(map(printable, contrasts.favouring(a, b))) for a, b in sorted(pairs)}


def _thumbnail(photos: Images | None, row: int) -> str | None:
    if photos is None:
        return None
    picture, encoded = photos.open(row), io.BytesIO()
    picture.thumbnail((THUMBNAIL, THUMBNAIL))
    picture.save(encoded, "JPEG", quality=70, optimize=True)
    return base64.b64encode(encoded.getvalue()).decode()


def _asset(name: str) -> str:
    return (resources.files("synczsl.reporting") / "assets" / name).read_text(encoding="utf-8")
