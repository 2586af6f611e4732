"""systemd's notification protocol: one datagram for each piece of news."""

import contextlib
import os
import socket


def notify(news: str) -> None:
    """Tell systemd something, such as READY=1. Does nothing outside a unit of `Type=notify`."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            out.sendto(news.encode(), "\0" + address[1:] if address[0] == "@" else address)
