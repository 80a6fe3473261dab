"""Notices that the parent process is gone, however it went."""

import os
import threading
from collections.abc import Callable


def when_parent_exits(action: Callable[[], object]) -> None:
    """The parent holds our standard input open, and the kernel closes it when the parent dies."""

    def wait() -> None:
        while os.read(0, 1024):
            pass
        action()

    threading.Thread(target=wait, daemon=True, name="lifeline").start()
