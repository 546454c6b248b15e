"""Predictions as one HTML page that needs no other file. Users' text enters it only as JSON data."""

import base64
import hashlib
import io
import json
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import resources
from itertools import compress
from string import Template
from typing import Any

import numpy as np
from PIL import Image

from synczsl.data.dataset import Images
from synczsl.errors import InputError
from synczsl.inputs.batches import Batch
from synczsl.model.classifier import Candidates, Model, TopK
from synczsl.model.evidence import OTHER_PARTS, Contrasts, Explanation, nearest_seen
from synczsl.reporting.tables import printable, rounded

MOST_INPUTS = 20_000
PHOTO_SIDES = (160, 512)  # the least and the most pixels
PAGE_PIXELS = 5000 * 288**2  # what all photos share, which keeps a large page quick
HEATMAP_PIXELS = 32  # The browser enlarges it.
SHOWN_SHARES = 4  # for the winner, and as many against
LEAST_SHOWN = 0.005  # of the largest share; a smaller one would be shown as zero
DOUBTFUL_BELOW = 0.5


def check_size(inputs: int) -> None:
    if inputs > MOST_INPUTS:
        advice = "Write CSV, or give fewer."
        raise InputError(f"A page holds up to {MOST_INPUTS:,} inputs, not {inputs:,}. {advice}")


def prediction_page(
    model: Model,
    candidates: Candidates,
    batches: Sequence[Batch],
    top_k: TopK,
    explanations: Iterable[Explanation],
) -> str:
    """The page's HTML.

    Parameters
    ----------
    model : Model
    candidates : Candidates
        The classes that were chosen among.
    batches : sequence of Batch
        N inputs in all, with their names and any photos.
    top_k : TopK
        Their predictions, of shape (N, K).
    explanations : iterable of Explanation
        One for each input, in order.
    """
    names: list[str] = []
    photos: list[str | None] = []
    side = _photo_side(sum(len(batch.names) for batch in batches if batch.photos is not None))
    with ThreadPoolExecutor(4) as pool:
        for batch in batches:
            names += list(batch.names)
            photos += pool.map(partial(_photo, batch.photos, side), range(len(batch.names)))
    inputs = [
        {
            "name": printable(names[row]),
            "photo": photos[row],
            "top": top_k.places[row].tolist(),
            "probabilities": top_k.probabilities[row].astype(float).round(4).tolist(),
            "unfamiliar": bool(top_k.unfamiliar[row]),
            "evidence": _largest_shares(explanation),
            "heatmap": _heatmap(explanation.heatmap),
        }
        for row, explanation in enumerate(explanations)
    ]
    adapted = bool(candidates.updates and candidates.updates.shifts.any())
    data = {"inputs": inputs, "method": printable(model.method), "adapted": adapted}
    data |= {"doubtfulBelow": DOUBTFUL_BELOW, **_classes(model, candidates)}
    unexplained = [entry["top"] for entry in inputs if not entry["evidence"]]
    data["contrasts"] = _contrasts(model, candidates, unexplained)

    html, style, script = (_asset(f"page.{kind}") for kind in ("html", "css", "js"))
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    inert = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")  # No name can end the element.
    return Template(html).substitute(style=style, script=script, script_hash=script_hash, data=inert)


def _classes(model: Model, candidates: Candidates) -> dict[str, Any]:
    seen = [printable(str(name)) for name in compress(model.classes, model.seen.tolist())]
    nearest = nearest_seen(model, candidates.descriptions)
    described = candidates.descriptions.any(1).tolist()
    taught = candidates.updates.counts.tolist() if candidates.updates else [0] * len(described)
    classes = []
    for place, label in enumerate(candidates.labels):
        pairs = zip(nearest.places[place], nearest.nearness[place].tolist(), strict=True)
        name = printable(str(label))
        sources = [
            [seen[at], round(value, 3)] for at, value in pairs if described[place] and seen[at] != name
        ]
        classes.append({"name": name, "similarTo": sources, "taught": round(taught[place])})
    return {"classes": classes, "meaning": nearest.meaning}


def _contrasts(model: Model, candidates: Candidates, tops: list[list[int]]) -> dict[str, list[str]]:
    """By "class,rival", for each winner and runner-up, both ways round."""
    contrasts = Contrasts(model, candidates)
    pairs = {tuple(top[:2]) for top in tops if len(top) > 1}
    pairs |= {pair[::-1] for pair in pairs}
    return {f"{a},{b}": list(map(printable, contrasts.favouring(a, b))) for a, b in sorted(pairs)}


def _largest_shares(explanation: Explanation) -> dict[str, Any] | None:
    """The largest shares for and against, and the model's other parts; then the sum of the rest."""
    shares = explanation.reasons or explanation.evidence
    parts = [name for name in shares if name in OTHER_PARTS]
    favouring = [name for name, share in shares.items() if share > 0 and name not in parts]
    opposing = [name for name, share in shares.items() if share < 0 and name not in parts]
    shown = [*parts, *favouring[:SHOWN_SHARES], *opposing[:SHOWN_SHARES]]
    least = LEAST_SHOWN * max(map(abs, shares.values()), default=0)
    shown = [name for name in shown if abs(shares[name]) >= least]
    rest = [share for name, share in shares.items() if name not in shown]
    shown.sort(key=lambda name: -shares[name])
    rows = [(printable(name), rounded(shares[name], 4)) for name in shown]
    return {"shares": rows, "restCount": len(rest), "rest": rounded(math.fsum(rest), 4)} if rows else None


def _photo_side(photo_count: int) -> int:
    return int(np.clip(math.sqrt(PAGE_PIXELS / max(photo_count, 1)), *PHOTO_SIDES))


def _photo(photos: Images | None, side: int, row: int) -> str | None:
    if photos is None:
        return None
    picture = photos.open(row).copy()  # It may be the caller's own.
    picture.thumbnail((side, side))
    return _encoded(picture, "JPEG", quality=60)


def _heatmap(values: np.ndarray | None) -> str | None:
    """An overlay from dark violet to yellow. It veils the whole photo, so no colour hides it."""
    if values is None:
        return None
    from matplotlib import colormaps

    heat = np.sqrt(values)  # A map is a product of two, whose peaks would leave the rest unseen.
    return _encoded(Image.fromarray(colormaps["viridis"](heat, alpha=0.45 + 0.35 * heat, bytes=True)), "PNG")


def _encoded(picture: Image.Image, kind: str, **options: Any) -> str:
    content = io.BytesIO()
    picture.save(content, kind, optimize=True, **options)
    return base64.b64encode(content.getvalue()).decode()


def _asset(name: str) -> str:
    return (resources.files("synczsl.reporting") / "assets" / name).read_text(encoding="utf-8")
