"""Ends this process at once, and in one line, when that of another host has died.

A device would wait for ever for the dead one's part of a collective, until JAX aborts over missed heartbeats.
So each host keeps an idle connection to the lead, which the system closes however a process ends.
"""

import atexit
import contextlib
import os
import secrets
import selectors
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any

LOOPBACK = ("localhost", "127.0.0.1")
_SECONDS_TO_CONNECT = 20


def hold(index: int, count: int, lead: str, gather: Callable[[Any], list[Any]]) -> None:
    """Connects every host to the lead, and watches the connections in the background.

    `lead` is host 0's name as this host knows it, or empty. Behind a firewall, JAX's heartbeats remain.
    """
    lines, token = [], secrets.token_bytes(16)
    with socket.socket() as end:
        end.settimeout(_SECONDS_TO_CONNECT)
        if index == 0:
            end.bind((lead if lead in LOOPBACK else "", 0))
            end.listen(count)
        name, port, token = gather((socket.gethostname(), end.getsockname()[1], token))[0]
        with contextlib.suppress(OSError):
            if index:
                end.connect((lead or name, port))
                end.sendall(token)
                if end.recv(1):
                    lines.append(end.dup())
            while index == 0 and len(lines) < count - 1:
                line, _ = end.accept()
                line.settimeout(_SECONDS_TO_CONNECT)
                if line.recv(len(token)) == token:  # A stranger's hanging up must not end the run.
                    line.sendall(b"!")
                    lines.append(line)
    leaving = threading.Event()
    atexit.register(leaving.set)  # JAX then waits until every host has got this far.
    threading.Thread(target=_watch, args=(lines, leaving), daemon=True).start()


def _watch(lines: list[socket.socket], leaving: threading.Event) -> None:
    with selectors.DefaultSelector() as selector:
        for line in lines:
            selector.register(line, selectors.EVENT_READ)
        selector.select()
    if lines and not leaving.is_set():
        message = "Lost contact with another host. Start the same command on all hosts to resume."
        print(f"cdjax: {message}", file=sys.stderr, flush=True)
        os._exit(1)
