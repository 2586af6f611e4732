"""Where the broker is and how to log in. No secret is ever part of a message or a repr."""

import ipaddress
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from adapters.config.schema import Cluster, Mqtt
from adapters.errors import explain
from allocator.errors import quote
from allocator.messages.validation import Invalid, blaming

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class Listen:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def reachable(self) -> "Listen":
        """Where a client on this machine finds a server that listens here."""
        return Listen({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


def parse_listen(text: str) -> Listen:
    host, colon, port = text.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) < 65_536):
        raise ValueError(f"expected HOST:PORT, such as 127.0.0.1:8464, not {quote(text)}")
    return Listen(host.strip("[]") or "127.0.0.1", int(port))


@dataclass(frozen=True)
class Broker:
    scheme: str
    address: Listen
    path: str = "/mqtt"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    protocol: str = "auto"
    keepalive_seconds: int = 15
    max_publish_bytes: int = 60 << 20
    # Set if the daemon is to start this broker itself.
    embedded_on: Listen | None = None

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"

    @property
    def over_websocket(self) -> bool:
        return self.scheme in ("ws", "wss")


def parse_broker(mqtt: Mqtt, password: str | None, base: Path) -> Broker:
    embedded_on = _embedded(mqtt, password) if mqtt.url is None else None
    try:
        url = urlsplit(mqtt.url or f"mqtt://{embedded_on and embedded_on.reachable()}")
        address = Listen(url.hostname or "", url.port or _PORTS[url.scheme])
        address.host.encode("idna")
        if not address.host or "@" in url.path + url.query + url.fragment:
            raise ValueError
    except (KeyError, ValueError):
        # The URL may hold a password, so it is not repeated.
        problem = (
            "expected mqtt://HOST:PORT, or mqtts, ws or wss; percent-encode any password in it"
        )
        raise Invalid("mqtt.url", problem) from None
    secure = url.scheme in ("mqtts", "wss")
    if not secure and (mqtt.ca_file or mqtt.cert_file or mqtt.key_file):
        raise Invalid("mqtt.url", "certificates are set, so it must start with mqtts:// or wss://")
    username = mqtt.username or unquote(url.username or "") or None
    password = password or unquote(url.password or "") or None
    if password and not username:
        raise Invalid("mqtt.username", "is required with a password")
    return Broker(
        scheme=url.scheme,
        address=address,
        path=(url.path or "/mqtt") + (f"?{url.query}" if url.query else ""),
        username=username,
        password=password,
        tls=tls_context("mqtt", mqtt, base) if secure else None,
        protocol="3.1.1" if embedded_on else mqtt.protocol,
        keepalive_seconds=mqtt.keepalive_seconds,
        max_publish_bytes=mqtt.max_publish_bytes,
        embedded_on=embedded_on,
    )


def _embedded(mqtt: Mqtt, password: str | None) -> Listen:
    with blaming("mqtt.listen"):
        listen = parse_listen(mqtt.listen)
    if not listen.port:
        raise Invalid("mqtt.listen", "needs a fixed port, which producers can find")
    if not listen.is_loopback and not (mqtt.username and password):
        raise Invalid(
            "mqtt.listen",
            f"{listen} is open to other machines, so it needs mqtt.username and a password",
        )
    if mqtt.username and not password:
        raise Invalid("mqtt.password", "the embedded broker needs one with mqtt.username")
    if mqtt.protocol == "5":
        raise Invalid("mqtt.protocol", "the embedded broker speaks MQTT 3.1.1 only")
    return listen


def tls_context(section: str, files: Mqtt | Cluster, base: Path) -> ssl.SSLContext:
    key = f"{section}.ca_file"
    try:
        context = ssl.create_default_context(cafile=base / files.ca_file if files.ca_file else None)
        key = f"{section}.cert_file"
        if files.cert_file:
            # The empty password turns an encrypted key into an error instead of a prompt.
            private = base / files.key_file if files.key_file else None
            context.load_cert_chain(base / files.cert_file, private, password="")
        elif files.key_file:
            raise Invalid(key, "is required with key_file")
    except OSError as error:
        raise Invalid(key, f"cannot load the certificate or its key: {explain(error)}") from None
    if not files.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
