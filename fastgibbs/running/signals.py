"""Holding back SIGTERM and Ctrl-C until the chains have checkpointed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Signals:
    """Remembers the first signal."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None

    def handle(self, number: int, frame: FrameType | None) -> None:
        """Take note of a signal. A second Ctrl-C does not wait; a second SIGTERM does, as launchers repeat it."""
        if self.received is None:
            self.received = signal.Signals(number)
        elif number == signal.SIGINT:
            raise KeyboardInterrupt

    def deliver(self) -> None:
        """Let a signal that was held back take its course, once the earlier handlers are back."""
        if self.received is None:
            return
        if signal.getsignal(self.received) == signal.SIG_DFL:
            raise SystemExit(128 + self.received)  # the shell's status for the signal, after the caller's clean-up
        signal.raise_signal(self.received)


@contextmanager
def deferred_signals() -> Iterator[Signals]:
    """Catch SIGINT and SIGTERM, unless they are ignored or this is not the main thread, which alone can."""
    signals, previous = Signals(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous[number] = signal.signal(number, signals.handle)
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
