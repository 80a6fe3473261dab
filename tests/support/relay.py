"""A TCP relay on loopback that stands for a bad network between a process and its service."""

import socket
import threading
import time
from contextlib import suppress


class Relay:
    """`bytes_a_second` slows answers. The answer that passes `stall_after` bytes stops there."""

    bytes_a_second = stall_after = None

    def __init__(self, port):
        self._target, self._sockets, self._silenced = ("127.0.0.1", port), [], set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._mute = self._listener.getsockname()[1], False
        threading.Thread(target=self._accept, daemon=True).start()

    def silence(self, *, new_ones_too):
        """Open connections stay open and pass nothing more, as when a firewall forgets them."""
        self._mute = new_ones_too
        self._silenced.update(self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = self._listener.accept()[0], socket.create_connection(self._target)
                self._sockets += pair
                self._silenced.update(pair if self._mute else ())
                for ends in ((*pair, False), (*reversed(pair), True)):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, sink, is_answer):
        passed = 0
        with suppress(OSError):
            while (data := source.recv(2**14)) and source not in self._silenced:
                passed += len(data)
                if is_answer and self.stall_after and passed > self.stall_after:
                    self.stall_after = None
                    return
                if is_answer and self.bytes_a_second:
                    time.sleep(len(data) / self.bytes_a_second)
                sink.sendall(data)
            if source not in self._silenced:
                sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in (self._listener, *self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
