"""Where the broker is and how to log in. No secret is ever part of a message or a repr."""

import ipaddress
import re
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field

_HOST = re.compile(r"(?:([a-z0-9_.-]+?)\.?|\[([0-9a-f:.]+)\])(?::[0-9]*)?")


def host_name(host: str) -> str:
    """The name or address in HOST or HOST:PORT, in lower case. Raises ValueError."""
    if not (match := _HOST.fullmatch(host.lower())):
        raise ValueError("expected a name such as allocator.example.org, with no scheme or `*`")
    return match[1] or match[2]


@dataclass(frozen=True)
class Listen:
    """A host and a port, on which a server listens or to which a client connects."""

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


@dataclass(frozen=True)
class Broker:
    """All that it takes to connect to an MQTT broker, with the sizes to keep to there."""

    scheme: str
    address: Listen
    path: str = "/mqtt"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    protocol: str = "auto"
    keepalive_seconds: int = 15
    max_publish_bytes: int = 60 << 20
    # How far a single decision may exceed that, where the broker would have announced a limit.
    spare_bytes: int = 0
    # A payload must leave this much room for its topic in a packet.
    longest_topic_bytes: int = 2048
    # Set if the daemon is to start this broker itself.
    embedded_on: Listen | None = None
    # Gives this broker with its password and certificates read again, or raises `BusError`.
    reread: Callable[[], "Broker"] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"

    @property
    def over_websocket(self) -> bool:
        return self.scheme in ("ws", "wss")
