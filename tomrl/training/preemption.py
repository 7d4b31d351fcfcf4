"""SIGTERM during training, as Slurm sends it: every host saves, and only then stops."""

import signal
import threading

from tomrl.errors import TomrlError
from tomrl.training import layout


class Preemption:
    """Holds the signal back while it is entered, and passes it on at the exit."""

    def __enter__(self) -> "Preemption":
        self._received, self._before = False, None
        if threading.current_thread() is threading.main_thread():  # No other may set a handler.
            self._before = signal.signal(signal.SIGTERM, self._note)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            stops = failure is None and self.asked()  # No host goes before the checkpoint is whole.
        finally:
            if self._before is not None:
                signal.signal(signal.SIGTERM, self._before)
        if stops:
            if self._before is not None:
                signal.raise_signal(signal.SIGTERM)
            raise TomrlError("training was stopped by SIGTERM. The same command carries on.")

    def asked(self) -> bool:
        """Whether any host has had the signal. All must ask together."""
        return layout.anyone(self._received)

    def _note(self, *_: object) -> None:
        self._received = True
