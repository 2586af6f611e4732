"""HTTP by hand, for clients that no library would be."""

import contextlib
import http.client
import json
import resource
import socket


def connect(site, sent=b"", port=None, receive_bytes=None):
    """A connection that has sent these bytes. It is closed when the test ends."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 8192)), hard))
    connection = site.cleanup.enter_context(socket.socket())
    if receive_bytes:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
    connection.settimeout(60)
    connection.connect(("127.0.0.1", port or site.http_port))
    connection.sendall(sent)
    return connection


def head(route, length=None, **headers):
    """A request's head. With a length it is a POST."""
    fields = {"Host": "localhost", **headers} | ({"Content-Length": length} if length else {})
    lines = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in fields.items())
    return f"{'POST' if length else 'GET'} {route} HTTP/1.1\r\n{lines}\r\n".encode()


def answer(connection):
    """The status and the JSON of the next answer."""
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.loads(response.read())


def is_closed(connection):
    """Whether the other side has hung up. Nothing is read, so a slow reader stays one."""
    established = 1
    return connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] != established


def send_what_fits(connection, data):
    connection.setblocking(False)
    with contextlib.suppress(OSError):
        connection.sendall(data)
