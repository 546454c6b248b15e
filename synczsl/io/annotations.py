"""Annotations of photos, as a record for each: COCO's and iNaturalist's JSON, and Pascal VOC's XML.

Their boxes are not read, so a photo has a class only if all its objects are of one.
"""

import os
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from synczsl.data.findings import warn_once
from synczsl.data.names import listed
from synczsl.io.guards import near_top, reading
from synczsl.io.text import read_lines

COCO_LISTS = ("images", "annotations", "categories")
Record = dict[str, Any]


def find_annotations(folder: Path) -> list[Path]:
    """By their content: the COCO files in `folder`; or else the folder that holds all of VOC's."""
    coco = [file for file in near_top(folder, ".json") if _has(file, *(f'"{x}"' for x in COCO_LISTS))]
    coco = [file for file in coco if "keypoints" not in file.name] or coco  # Those list photos again.
    voc = [file.parent for file in near_top(folder, ".xml") if _has(file, "<annotation", "<object")]
    return [Path(os.path.commonpath(voc))] if voc and not coco else coco


def _has(file: Path, *marks: str) -> bool:
    content = file.read_bytes()
    return all(mark.encode() in content for mark in marks)


def coco_records(content: Record, path: Path) -> list[Record]:
    """Each image's fields with those of its category, joined through the annotations' ids."""
    with reading(path, "a COCO file, whose annotations give the ids of its images and categories"):
        images = {_id(x, "image"): {"file_name": x["file_name"], **x} for x in content["images"]}
        classes = {
            _id(x, "category"): {f"category {key}": x[key] for key in x} for x in content["categories"]
        }
        if len(images) + len(classes) < len(content["images"]) + len(content["categories"]):
            raise ValueError("an id stands twice")
        objects = [images[each["image_id"]] | classes[each["category_id"]] for each in content["annotations"]]
        return _one_for_each_photo(objects, path)


def _id(record: Record, kind: str) -> Any:
    return record["id" if "id" in record else f"{kind}_id"]


def voc_records(folder: Path) -> list[Record]:
    """A file is named as its photo is. The name inside it is often stale, so only its suffix counts."""
    tests = {line for file in folder.glob("../ImageSets/**/test*.txt") for line in read_lines(file)}
    objects = []
    for file in near_top(folder, ".xml"):
        with reading(file, "a Pascal VOC file"):
            annotation = ElementTree.parse(file)
        photo = file.relative_to(folder).with_suffix(Path(annotation.findtext("filename", "")).suffix)
        split = {"split": "test" if tests & {file.stem, photo.name} else "train"} if tests else {}
        for name in annotation.findall("object/name"):
            objects.append({"file_name": photo.as_posix(), "class": name.text, **split})
    return _one_for_each_photo(objects, folder)


def _one_for_each_photo(objects: list[Record], path: Path) -> list[Record]:
    distinct = {repr(record): record for record in objects}.values()
    counts = Counter(record["file_name"] for record in distinct)
    if mixed := [name for name, count in counts.items() if count > 1]:
        warn_once(f"{path}: {listed(mixed, 4)} show several classes, and so get no label.")
    return [record for record in distinct if counts[record["file_name"]] == 1]
