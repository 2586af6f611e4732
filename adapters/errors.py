"""Errors that end a command with a message and no traceback, split by whose fault they are."""


class UsageError(Exception):
    """Bad usage or configuration: exit status 2."""


class Failure(Exception):
    """The work could not go on: exit status 1."""


def explain(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__
