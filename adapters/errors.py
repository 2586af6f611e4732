"""Errors that end a command with a message and no traceback, split by whose fault they are."""

import importlib.util


class UsageError(Exception):
    """Bad usage or configuration: exit status 2."""


class Failure(Exception):
    """The work could not go on: exit status 1."""


def require_extra(module: str, extra: str, wanted_by: str) -> None:
    """Raise `UsageError`, naming the extra to install, if an optional module is missing."""
    if importlib.util.find_spec(module) is None:
        raise UsageError(f"{wanted_by} needs {module}: from a clone, pip install '.[{extra}]'")


def explain(error: OSError) -> str:
    """The system's words for an error, without its number or its file name where possible."""
    return error.strerror or str(error) or type(error).__name__
