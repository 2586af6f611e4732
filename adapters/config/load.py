"""A checked configuration: flags beat environment variables, which beat the file."""

import contextlib
import logging
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from adapters.bus.address import Broker, Listen, host_name
from adapters.bus.topics import check_prefix
from adapters.config import schema
from adapters.config.broker import parse_broker, parse_listen, read_secret, tls_context
from adapters.config.pools import define
from adapters.errors import UsageError
from adapters.factories import NamedFactory
from adapters.files.encoding import compose
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote, suggest
from allocator.messages.definition import Definition
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, blaming, convert
from allocator.times import duration_seconds

log = logging.getLogger(__name__)

_LARGEST_FILE_BYTES = 64 << 20
_NATS_URL = re.compile(r"(nats|tls)://([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]{1,5})?")
_HTTP_URL = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]{1,5})?(/[\w./~%-]*)?", re.A)
_SECRETS = (
    ("mqtt", "url"),
    ("mqtt", "password"),
    ("http", "token"),
    ("http", "control_token"),
    ("cluster", "password"),
    ("cluster", "token"),
)
_CLUSTER_FILES = ("password_file", "credentials_file", "ca_file", "cert_file", "key_file")
_PATHS = ("directory", "token_file", "control_token_file", *_CLUSTER_FILES)


@dataclass(frozen=True)
class Config:
    """A configuration that has been read and checked, with each pool's definition."""

    path: Path
    file: schema.File
    pools: dict[str, Definition]
    # The factories that this file names: the only code that a log may ask for.
    factories: frozenset[str]
    listen: Listen
    retention_seconds: int | None

    @property
    def state_directory(self) -> Path:
        return self.path.parent / self.file.state.directory

    @property
    def journal_place(self) -> str:
        """Where the journal is, in words for a message."""
        cluster = self.file.cluster
        if cluster.servers:
            return f"the cluster {cluster.name!r} at {', '.join(cluster.servers)}"
        return str(self.state_directory.absolute())

    def broker(self) -> Broker:
        """The broker to connect to.

        Only this call reads its secrets and certificates, so other commands do not require them.
        """
        if self.file.mqtt.client != "aiomqtt":
            log.warning(
                'mqtt.client = "%s" has no effect, as aiomqtt is the only client; remove the key',
                self.file.mqtt.client,
            )
        with self._as_usage_error():
            return parse_broker(self.file, self.path.parent)

    def cluster(self) -> schema.Cluster:
        """The [cluster] section, with its files checked and its paths absolute for any process."""
        cluster = self.file.cluster
        value, file = cluster.password, cluster.password_file
        password = self._secret(value, file, "cluster.password_file")
        # The file is read again later, unless it is overridden or is a pipe.
        if value is not None or (file and not (self.path.parent / file).is_file()):
            cluster = msgspec.structs.replace(cluster, password=password, password_file=None)
        paths = {
            key: self.path.parent / name
            for key in _CLUSTER_FILES
            if (name := getattr(cluster, key))
        }
        for key, path in paths.items():
            if not path.is_file():
                raise UsageError(f"{self.path}: cluster.{key}: there is no file {path}")
        absolute = {key: str(path.absolute()) for key, path in paths.items()}
        cluster = msgspec.structs.replace(cluster, **absolute)
        if cluster.ca_file or cluster.cert_file or cluster.key_file:
            with self._as_usage_error():
                tls_context("cluster", cluster, Path())
        return cluster

    def token(self, key: str) -> str | None:
        """`http.token` or `http.control_token`, read from its file if it has one."""
        http = self.file.http
        return self._secret(getattr(http, key), getattr(http, f"{key}_file"), f"http.{key}_file")

    def tokens(self) -> tuple[str | None, str | None]:
        """The bearer token, and that for control. Raises where one is needed and missing."""
        http, is_open = self.file.http, not self.listen.is_loopback
        token, control = self.token("token"), self.token("control_token")
        with self._as_usage_error():
            if http.arrivals and is_open and not token:
                raise Invalid(
                    "http.token", f"is required for arrivals, as {self.listen} is open to others"
                )
            if http.control and (is_open or token) and control in (None, token):
                raise Invalid(
                    "http.control_token", "is required for control, and must differ from http.token"
                )
        return token, control

    def check_pool(self, name: str | None) -> None:
        """Raise `UsageError` if a pool is named that the configuration does not have."""
        if name is not None and name not in self.pools:
            hint = suggest(name, self.pools) or f"; it has {', '.join(self.pools)}"
            raise UsageError(f"no pool {quote(name)} in {self.path}{hint}")

    def keeping(self, sections: Mapping[str, object]) -> "Config":
        """A copy with these sections in place of its own, for those that a reload cannot change."""
        return replace(self, file=msgspec.structs.replace(self.file, **sections))

    def inputs(self) -> list[Path]:
        """The configuration's file, rosters and catalogs, which no command may overwrite."""
        tables = (t for pool in self.file.pools.values() for t in (pool.roster, pool.catalog) if t)
        return [self.path, *(self.path.parent / table.file for table in tables)]

    def _secret(self, value: str | None, file: str | None, key: str) -> str | None:
        with self._as_usage_error():
            return read_secret(key, value, file, self.path.parent)

    @contextlib.contextmanager
    def _as_usage_error(self) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            raise UsageError(f"{self.path}: {error}") from None


def load_config(
    path: Path,
    flags: Mapping[str, str | None] | None = None,
    environment: Mapping[str, str] = os.environ,
) -> Config:
    """Read and check a configuration, or raise `UsageError`. `flags` have keys like `mqtt.url`."""
    document = _read(path)
    factories: set[str] = set()
    has_cluster = "cluster" in document

    def load(name: str) -> NamedFactory:
        factories.add(name)
        return NamedFactory(name)

    try:
        _override(document, flags or {}, environment)
        file: schema.File = convert(document, schema.File, load)
        if not file.pools:
            raise Invalid("pools", "is empty; add a table such as [pools.ads.users]")
        if not all(map(_NATS_URL.fullmatch, file.cluster.servers)):
            raise Invalid(
                "cluster.servers", "expected nats://HOST:PORT or tls://HOST:PORT, with no login"
            )
        if has_cluster and not file.cluster.servers:
            raise Invalid("cluster.servers", "is required")
        with blaming("mqtt.prefix"):
            check_prefix(file.mqtt.prefix)
        with blaming("http.listen"):
            listen = parse_listen(file.http.listen)
        for host in file.http.hosts or ():
            with blaming(f"http.hosts: {quote(host)}"):
                host_name(host)
        if file.http.url and not _HTTP_URL.fullmatch(file.http.url):
            raise Invalid("http.url", "expected http://HOST:PORT or https://HOST, with no login")
        with blaming("state.retention"):
            retention = duration_seconds(file.state.retention) if file.state.retention else None
        pools = {n: define(n, pool, path.parent, file.limits) for n, pool in file.pools.items()}
    except Invalid as error:
        raise UsageError(f"{path}: {error}") from None
    return Config(path, file, pools, frozenset(factories), listen, retention)


def _read(path: Path) -> dict[str, Any]:
    content = bytearray()
    try:
        with TextFile(path, Limits()) as file:
            for chunk in file.chunks():
                content += chunk
                if len(content) > _LARGEST_FILE_BYTES:
                    raise Unreadable("it is over 64 MiB; put many users in a roster")
        lines = bytes(content).removesuffix(b"\x1a").splitlines()
        return tomllib.loads(compose(b"\n".join(lines)).decode())
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {line}: not valid text; save it as UTF-8") from None
    except (ValueError, Unreadable) as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise UsageError(f"{path}: nested too deeply") from None


def _override(
    document: dict[str, Any], flags: Mapping[str, str | None], environment: Mapping[str, str]
) -> None:
    for section in msgspec.structs.fields(schema.File):
        if not isinstance(section.default, msgspec.Struct):
            continue
        table = document.setdefault(section.name, {})
        if not isinstance(table, dict):
            raise Invalid(section.name, "expected a table")
        for field in msgspec.structs.fields(section.default):
            variable = f"ALLOCATOR_{section.name}_{field.name}".upper()
            flag = flags.get(f"{section.name}.{field.name}")
            if text := flag or environment.get(variable):
                table[field.name] = _from_text(text, field, variable)
                # A password_file from the environment beats a password in the configuration.
                if field.name.endswith("_file") and variable[:-5] not in environment:
                    table.pop(field.name.removesuffix("_file"), None)
    for section_name, name in _SECRETS:
        # Checked here, since the general message would repeat the value.
        if not isinstance(document[section_name].get(name, ""), str):
            raise Invalid(f"{section_name}.{name}", "expected text, in quotes")
    if document["mqtt"].get("enabled") is False:
        if flags.get("mqtt.url"):
            raise Invalid("mqtt.enabled", "is false, so --broker cannot be used")
        document["http"].setdefault("arrivals", True)  # Nothing else could bring any.
    if isinstance(document["mqtt"].get("protocol"), int):
        document["mqtt"]["protocol"] = str(document["mqtt"]["protocol"])


def _from_text(text: str, field: msgspec.structs.FieldInfo, variable: str) -> object:
    if field.name in ("servers", "hosts"):
        return text.replace(",", " ").split()
    if field.name in _PATHS:
        return str(Path(text).absolute())  # From the working directory, not from the file.
    try:
        return msgspec.convert(text, field.type, strict=False)
    except msgspec.ValidationError as error:
        raise UsageError(f"{variable}: {error}") from None
