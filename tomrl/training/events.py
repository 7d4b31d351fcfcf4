"""A run's learning curves as TensorBoard events."""

import contextlib
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tensorboardX import RecordWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from tomrl.files import atomic


class Events:
    """A `SummaryWriter` writes in a thread, which dies on a full disk, and the run hangs."""

    def __init__(self, folder: Path) -> None:
        self._folder, name = folder, f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        atomic.make_folder(folder)
        with atomic.storing(folder):
            self._file = RecordWriter(str(folder.absolute() / name))
            self._add(0, file_version="brain.Event:2")
            # Events after the checkpoint are purged, and those before it are written again.
            self._add(0, session_log=SessionLog(status=SessionLog.START))

    def write(self, points: Iterable[tuple[int, str, float]]) -> None:
        """Each is an update, a curve's name and a value."""
        with atomic.storing(self._folder):
            for update, name, value in points:
                self._add(update, summary=scalar(name, value))
            self._file.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # All was flushed, or that has been reported.
            self._file.close()

    def _add(self, update: int, **content: Any) -> None:
        self._file.write(Event(wall_time=time.time(), step=update, **content).SerializeToString())
