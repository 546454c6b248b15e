"""`synczsl predict`: each input's best classes, as a table, CSV, JSON or a page."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.process import Parser, keep_freed_memory
from synczsl.errors import InputError

log = logging.getLogger(__name__)

FORMATS = {".txt": "table", ".csv": "csv", ".json": "json", ".html": "html"}


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="synczsl predict", description="Classify images or features.", allow_abbrev=False)
    add = parser.add_argument
    shared.add_run(parser)
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, folders of images, or feature files")
    shared.add_candidates(parser)
    add(
        "--top", type=int, default=5, metavar="K", help="how many classes to give for each input (default: 5)"
    )
    add(
        "--details",
        action="store_true",
        help="add each class's probability and each row's id, and mark unfamiliar (OOD) inputs",
    )
    shared.add_adapt(parser)
    add(
        "--out", type=Path, metavar="FILE", help="write a .csv, .json, .txt or .html file instead of printing"
    )
    add("--format", choices=FORMATS.values(), help="default: by the extension of --out, or else table")
    add("--heatmaps", action="store_true", help="on the page, show where the model looked in each photo")
    shared.add_backbone(parser)
    shared.add_device(parser)
    options = parser.parse_intermixed_args(arguments)

    shared.check_flags(options)
    options.format = options.format or (FORMATS.get(options.out.suffix.lower()) if options.out else "table")
    if options.format is None:
        raise InputError(f"--out {options.out}: end it in {', '.join(FORMATS)}, or give --format.")
    if options.heatmaps and options.format != "html":
        raise InputError("--heatmaps are shown on the page. Add --out FILE.html.")
    if options.out:
        shared.check_not_read(options.out, options, options.inputs)
    return options


def main(arguments: Sequence[str]) -> None:
    options = parse(arguments)
    from synczsl.data.photos import all_faults
    from synczsl.inputs.batches import count_of, ids_of
    from synczsl.io.containers import file_of  # --help should not wait for these imports.
    from synczsl.model.transductive import check_batch
    from synczsl.reporting.page import check_size
    from synczsl.reporting.predictions import formatted, naming_unfamiliar
    from synczsl.reporting.tables import show, write_out

    keep_freed_memory()
    predictor = shared.load_predictor(options)
    candidates = shared.candidates_of(predictor, options)
    if absent := [path for path in options.inputs if not file_of(path).exists()]:
        raise InputError(f"{absent[0]} does not exist.")
    batches = predictor.batches(options.inputs)
    # Refuse what cannot work before the photos are read.
    if options.format == "html":
        check_size(count_of(batches))
    if options.format == "html" or options.details:
        predictor.model.checked_calibration()
    if options.adapt:
        check_batch(count_of(batches), predictor.model, len(candidates.labels))

    read = [predictor.readable(batch) for batch in batches]
    batches = [batch for batch, _ in read if batch.names]
    faults = [fault for _, own in read for fault in own]
    if not batches:
        raise InputError(all_faults(faults))
    if options.adapt:
        before, candidates = candidates, predictor.adapted(batches, candidates, options.even)
        if candidates is not before:
            log.info("These predictions are transductive: each depends on all %d inputs.", count_of(batches))

    if options.format == "html":
        write_out([predictor.page(batches, candidates, options.top, options.heatmaps)], options.out)
    else:
        blocks = predictor.top_k(batches, candidates, options.top)
        blocks = blocks if options.details else naming_unfamiliar(blocks)
        with_ids = options.details and any(ids_of(batch.names) for batch in batches)
        write_out(
            formatted(blocks, candidates.labels, options.format, options.details, with_ids), options.out
        )
    if options.out:
        show(f"Wrote the predictions for {count_of(batches):,} inputs to {options.out}.\n")
    if faults:
        raise InputError(f"The other inputs were classified, but {all_faults(faults)}")
