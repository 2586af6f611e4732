"""Custom valuations' code, by name. Only what a configuration names is ever imported."""

import functools
import importlib
import re
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import msgspec

from allocator.errors import quote

_NAME = re.compile(r"[\w.]+:[\w.]+")


class NamedFactory:
    """Stands for the custom code that `module:name` names.

    It imports on first use, so that history may mention code that is gone and not needed. It is no
    dataclass, because msgspec would store one by its fields and not through the hook.
    """

    def __init__(self, name: str) -> None:
        if not _NAME.fullmatch(name):
            raise ValueError(f"expected 'module:name', not {quote(name)}")
        self.name = name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedFactory) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    @functools.cached_property
    def __wrapped__(self) -> Callable[..., Any]:
        module, _, attributes = self.name.partition(":")
        code: Any = functools.reduce(
            getattr, attributes.split("."), importlib.import_module(module)
        )
        return code  # type: ignore[no-any-return]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, attribute: str) -> Any:
        if attribute != "curvature":
            raise AttributeError(attribute)
        return self.__wrapped__.curvature  # type: ignore[attr-defined]


def search_beside(config_directory: Path) -> None:
    """Let custom code be imported from the configuration's folder.

    The folder goes last on the path, so that a file there never shadows an installed package.
    """
    if str(config_directory) not in sys.path:
        sys.path.append(str(config_directory))
    importlib.invalidate_caches()


def only(trusted: Collection[str]) -> Callable[[str], NamedFactory]:
    """A loader of factories that refuses all but the trusted names, so a log can run no others."""

    def load(name: str) -> NamedFactory:
        if name not in trusted:
            raise ValueError(
                f"{quote(name)} is not loaded, as the configuration does not name it. If you "
                f"trust this log, add --allow-factory {name}"
            )
        return NamedFactory(name)

    return load


def to_name(factory: object) -> str:
    """Encode a factory as its name. This is msgspec's `enc_hook`."""
    if not isinstance(factory, NamedFactory):
        raise NotImplementedError(f"cannot store {type(factory)}")
    return factory.name


def from_name(_: type, name: str) -> NamedFactory:
    """Decode a name as a factory, without asking whether it is trusted. This is a `dec_hook`."""
    return NamedFactory(name)


encode_json = msgspec.json.Encoder(enc_hook=to_name).encode
encode_msgpack = msgspec.msgpack.Encoder(enc_hook=to_name).encode
