"""Which build of the program this is."""

import functools
import importlib.util
from importlib.machinery import ExtensionFileLoader, PathFinder
from pathlib import Path


@functools.cache
def version() -> str:
    from importlib.metadata import version as installed_version  # Slow, and rarely needed.

    return installed_version("allocator")


def is_compiled() -> bool:
    """Whether the engine is compiled.

    This is told from the files, since importing the engine would slow `--version` down.
    """
    package = importlib.util.find_spec("allocator")
    folders = package.submodule_search_locations or [] if package else []
    found = PathFinder.find_spec("engine", [str(Path(each, "engine")) for each in folders])
    return found is not None and isinstance(found.loader, ExtensionFileLoader)
