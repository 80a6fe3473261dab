"""Notices that the parent process is gone, however it went."""

import os
import threading
from collections.abc import Callable


def when_parent_exits(
    action: Callable[[], object], on_line: Callable[[bytes], object] = lambda _: None
) -> None:
    """The parent holds our standard input open, and the kernel closes it when the parent dies."""

    def wait() -> None:
        # Unbuffered: a daemon thread that holds a buffer's lock aborts the interpreter's exit.
        with os.fdopen(0, "rb", buffering=0, closefd=False) as parent:
            for line in parent:
                on_line(line)
        action()

    threading.Thread(target=wait, daemon=True, name="lifeline").start()
