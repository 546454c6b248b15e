"""A TensorBoard event file, written with no thread, so that a failure can neither hang nor go unseen."""

import io
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from synczsl.runtime.run_files import EVENTS_PREFIX

log = logging.getLogger(__name__)

CURVES = ("solve", "round")  # the stages of training whose values are plotted step by step


class EventFile:
    """Replaces the events in `folder`. A `resumed` run keeps its curves so far, and repeats no step."""

    def __init__(self, folder: Path, resumed: bool) -> None:
        earlier = sorted(folder.glob(f"{EVENTS_PREFIX}*.synczsl"))
        self.path = folder / f"{EVENTS_PREFIX}{time.time():.6f}.synczsl"
        self.last_steps: dict[str, int] = {}
        self.size, self.failed = 0, False
        self._append(Event(wall_time=time.time(), file_version="brain.Event:2"))
        for path in earlier:
            for event in _curves(path) if resumed else ():
                values = {value.tag: value.simple_value for value in event.summary.value}
                self.scalars(values, event.step, event.wall_time)
            path.unlink()

    def scalars(self, values: Mapping[str, float], step: int = 0, when: float | None = None) -> None:
        new = {tag: value for tag, value in values.items() if step > self.last_steps.get(tag, -1)}
        if new:
            self.last_steps |= dict.fromkeys(new, step)
            summary = Summary(value=[Summary.Value(tag=tag, simple_value=x) for tag, x in new.items()])
            self._append(Event(wall_time=when or time.time(), step=step, summary=summary))

    def image(self, tag: str, encoded: bytes) -> None:
        """`encoded` is a PNG or a JPEG."""
        width, height = Image.open(io.BytesIO(encoded)).size
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=encoded)
        self._append(
            Event(wall_time=time.time(), summary=Summary(value=[Summary.Value(tag=tag, image=image)]))
        )

    def hyperparameters(self, values: Mapping[str, str | float | bool], name: str) -> None:
        """One row of the HParams table.

        No list of columns is written: TensorBoard would take one run's list for the whole sweep,
        whereas without any it joins the columns of all.
        """
        self._append(Event(wall_time=time.time(), summary=hparams_pb(values, trial_id=name)))

    def _append(self, event: Event) -> None:
        """Whole or not at all. Training is worth more than its curves, so it outlives a failure here."""
        if self.failed:
            return
        record = io.BytesIO()
        RecordWriter(record).write(event.SerializeToString())
        try:
            with self.path.open("ab") as file:
                file.write(record.getvalue())
            self.size += record.tell()
        except BaseException as error:
            with suppress(OSError), self.path.open("r+b") as file:
                file.truncate(self.size)
            if not isinstance(error, OSError):
                raise
            self.failed = True
            log.warning("%s: %s. TensorBoard will miss the rest of this run.", self.path, error.strerror)


def _curves(path: Path) -> Iterator[Event]:
    """The events of `CURVES`, up to the record that a kill may have cut short."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    for event in LegacyEventFileLoader(str(path)).Load():
        if event.summary.value and event.summary.value[0].tag.partition("/")[0] in CURVES:
            yield event
