"""From the [mqtt] section to a `Broker`, and the secrets and certificates that logins need."""

import functools
import ssl
from pathlib import Path
from urllib.parse import unquote, urlsplit

from msgspec.structs import replace

from adapters.bus.address import Broker, Listen
from adapters.bus.embedded import MAX_PUBLISH_BYTES
from adapters.bus.protocol import BusError
from adapters.bus.topics import longest_topic_bytes
from adapters.config.schema import Cluster, File, Mqtt
from adapters.errors import explain
from allocator.errors import quote
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, blaming

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_LEAST_PUBLISH_BYTES = 4096
# A decision repeats its arrival's `meta`, and adds fields of its own.
_DECISION_OVER_ARRIVAL_BYTES = 1 << 16


def parse_listen(text: str) -> Listen:
    """Parse HOST:PORT, in which an empty host means 127.0.0.1. Raises ValueError."""
    host, colon, port = text.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) < 65_536):
        raise ValueError(f"expected HOST:PORT, such as 127.0.0.1:8464, not {quote(text)}")
    return Listen(host.strip("[]") or "127.0.0.1", int(port))


def parse_broker(file: File, base: Path) -> Broker:
    """Check the [mqtt] section, and make a `Broker` of it.

    This reads the password and the certificates, whose paths are relative to `base`.
    """
    mqtt = file.mqtt
    if file.cluster.servers and mqtt.url is None:
        raise Invalid(
            "mqtt.url",
            "is required with [cluster]: workers must share a broker, or set mqtt.enabled = false",
        )
    password = read_secret("mqtt.password_file", mqtt.password, mqtt.password_file, base)
    if mqtt.password_file and not (base / mqtt.password_file).is_file():
        # A pipe can be read only once.
        file = replace(file, mqtt=replace(mqtt, password=password))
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
    most_bytes = mqtt.max_publish_bytes or max(_LEAST_PUBLISH_BYTES, file.limits.message_bytes)
    return Broker(
        scheme=url.scheme,
        address=address,
        path=(url.path or "/mqtt") + (f"?{url.query}" if url.query else ""),
        username=username,
        password=password,
        tls=tls_context("mqtt", mqtt, base) if secure else None,
        protocol="3.1.1" if embedded_on else mqtt.protocol,
        keepalive_seconds=mqtt.keepalive_seconds,
        max_publish_bytes=min(most_bytes, MAX_PUBLISH_BYTES) if embedded_on else most_bytes,
        spare_bytes=0 if mqtt.max_publish_bytes else _DECISION_OVER_ARRIVAL_BYTES,
        longest_topic_bytes=longest_topic_bytes(mqtt.prefix, _longest_user_bytes(file)),
        embedded_on=embedded_on,
        # The embedded broker keeps the password that it started with, so its clients must too.
        reread=None if embedded_on else functools.partial(_reread, file, base),
    )


def _reread(file: File, base: Path) -> Broker:
    try:
        return parse_broker(file, base)
    except Invalid as error:
        raise BusError(str(error)) from None


def _longest_user_bytes(file: File) -> int:
    """The longest name of a user for which a topic must have room.

    A reload can turn `route_by_user` on, so ordinary names always have room in a topic.
    """
    if any(pool.route_by_user for pool in file.pools.values()):
        return file.limits.name_bytes
    return min(file.limits.name_bytes, Limits().name_bytes)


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


def read_secret(key: str, value: str | None, file: str | None, base: Path) -> str | None:
    """The value if there is one, or else the content of the file that `key` names."""
    if value is not None or file is None:
        return value
    try:
        secret = (base / file).read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise Invalid(key, f"cannot read {file}: {explain(error)}") from None
    except UnicodeDecodeError:
        raise Invalid(key, f"{file} is not UTF-8") from None
    if not secret:
        raise Invalid(key, f"{file} is empty")
    return secret


def tls_context(section: str, files: Mqtt | Cluster, base: Path) -> ssl.SSLContext:
    """A context for the certificates as they are now."""
    if files.key_file and not files.cert_file:
        raise Invalid(f"{section}.cert_file", "is required with key_file")
    contents = []
    for key in "ca_file", "cert_file", "key_file":
        if name := getattr(files, key):
            try:
                contents.append((base / name).read_bytes())
            except OSError as error:
                raise _unusable(f"{section}.{key}", error) from None
    return _load_context(section, files, base, tuple(contents))


@functools.lru_cache(maxsize=4)
def _load_context(
    section: str, files: Mqtt | Cluster, base: Path, contents: tuple[bytes, ...]
) -> ssl.SSLContext:
    """Load the certificates into a context.

    Cached by the files' contents, since loading is slow and each pool connects twice.
    """
    key = f"{section}.ca_file"
    try:
        context = ssl.create_default_context(cafile=base / files.ca_file if files.ca_file else None)
        key = f"{section}.cert_file"
        if files.cert_file:
            # The empty password turns an encrypted key into an error instead of a prompt.
            private = base / files.key_file if files.key_file else None
            context.load_cert_chain(base / files.cert_file, private, password="")
    except OSError as error:
        raise _unusable(key, error) from None
    if not files.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


def _unusable(key: str, error: OSError) -> Invalid:
    return Invalid(key, f"cannot load the certificate or its key: {explain(error)}")
