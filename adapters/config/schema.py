"""The configuration file's keys, types and defaults."""

from typing import Annotated, Any, Literal

from msgspec import NODEFAULT, Meta, Struct, defstruct, field, structs

from allocator.messages.definition import (
    Options,
    PolicyName,
)
from allocator.messages.limits import Limits
from allocator.messages.quotas import Quota
from allocator.valuations.specs import AnyValuation

Text = Annotated[str, Meta(min_length=1)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the file. An unknown key in one is an error."""


class Mqtt(Section, frozen=True):
    """[mqtt]: the broker, the login and the topics."""

    url: Text | None = None
    listen: str = "127.0.0.1:1883"
    sync_every_message: bool = True
    prefix: Text = "allocator"
    # Configurations written for 0.1.0 may name mqttium. Either value gives aiomqtt.
    client: Literal["aiomqtt", "mqttium"] = "aiomqtt"
    control: bool = False
    client_id: Text | None = None
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_seconds: Annotated[int, Meta(ge=1, le=65_535)] = 15
    username: Text | None = None
    password: Text | None = None
    password_file: Text | None = None
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    verify: bool = True
    response_prefix: str = ""
    max_publish_bytes: Annotated[int, Meta(ge=4096)] | None = None
    enabled: bool = True


class Http(Section, frozen=True):
    """[http]: where to listen, what may be posted, the tokens, and the limits on clients."""

    listen: str = "127.0.0.1:8464"
    token: Text | None = None
    token_file: Text | None = None
    arrivals: bool = False
    control: bool = False
    control_token: Text | None = None
    control_token_file: Text | None = None
    user_metrics: Annotated[int, Meta(ge=0, le=1000)] = 0
    quota_metrics: Annotated[int, Meta(ge=0, le=1000)] = 20
    plan_metrics: Annotated[int, Meta(ge=0, le=1000)] = 20
    hosts: tuple[Text, ...] | None = None
    url: Text | None = None
    max_connections: Annotated[int, Meta(ge=32, le=100_000)] = 2048
    client_timeout_seconds: Annotated[float, Meta(ge=1, le=3600)] = 10.0


class State(Section, frozen=True):
    """[state]: where the journal is, and how long it keeps ended epochs."""

    directory: Text = "state"
    retention: Text | None = None


class Log(Section, frozen=True):
    """[log]: how the daemon's log is written."""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Audit(Section, frozen=True):
    """[audit]: how much time the solver's process may take."""

    cpu_share: Annotated[float, Meta(gt=0, le=1)] = 0.25
    timeout_seconds: Annotated[float, Meta(gt=0, le=1e6)] = 30.0


class Cluster(Section, frozen=True):
    """[cluster]: the NATS servers that hold the journal, and the login there."""

    servers: tuple[Text, ...] = ()
    name: Annotated[str, Meta(pattern="^[A-Za-z0-9_]{1,40}$")] = "allocator"
    replicas: Annotated[int, Meta(ge=1, le=5)] = 3
    lease_seconds: Annotated[float, Meta(ge=1, le=600)] = 4.0
    username: Text | None = None
    password: Text | None = None
    password_file: Text | None = None
    token: Text | None = None
    credentials_file: Text | None = None
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    verify: bool = True


class TableSource(Section, frozen=True):
    """A table in another file, such as a catalog, and how to read it."""

    file: Text
    columns: dict[str, Text] = {}
    encoding: Text | None = None
    decimal: Literal[".", ","] | None = None
    header: tuple[str, ...] = ()
    transpose: bool = False
    sheet: Text | None = None
    values: dict[str, float] = {}
    totals: Literal["keep", "drop"] | None = None
    ignore: tuple[Text, ...] = ()


class RosterSource(TableSource, frozen=True):
    """A table of users. `valuation` serves for the rows that name none."""

    valuation: Text | None = None


def _key_like(option: structs.FieldInfo) -> tuple[str, Any, Any]:
    if option.default is NODEFAULT:
        return option.name, option.type, field(default_factory=option.default_factory)
    return option.name, option.type, option.default


# A pool's section takes every key of `Options` but `limits`, which the file sets for all pools.
_OptionKeys: Any = defstruct(
    "_OptionKeys",
    [_key_like(option) for option in structs.fields(Options) if option.name != "limits"],
    bases=(Section,),
)


class Pool(_OptionKeys):  # type: ignore[misc]
    """[pools.NAME]: the pool's options, its users, and the settings that change no decision."""

    route_by_user: bool = False
    shadow: tuple[PolicyName, ...] = ()
    users: dict[str, AnyValuation] = {}
    quotas: dict[str, Quota] = {}
    roster: RosterSource | None = None
    catalog: TableSource | None = None


class File(Section, frozen=True):
    """The whole configuration."""

    pools: dict[str, Pool]
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    state: State = State()
    log: Log = Log()
    audit: Audit = Audit()
    cluster: Cluster = Cluster()
    limits: Limits = Limits()
