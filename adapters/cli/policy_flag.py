"""`--policy`, whose choices are the registered policies.

They are looked up only when needed, because importing the library would slow `--help` down.
"""

from typing import Any

import typer
from typer.core import TyperCommand


def policy_named(name: str) -> str:
    """The value of the flag, if a policy has that name."""
    from allocator.policies import POLICIES

    if name not in POLICIES:
        raise typer.BadParameter(f"{name!r} is not one of {', '.join(map(repr, POLICIES))}.")
    return name


class ListsPolicies(TyperCommand):
    """A command whose help lists the choices of its `--policy`."""

    def get_help(self, ctx: Any) -> str:
        from allocator.policies import POLICIES

        for parameter in self.params:
            if parameter.name == "policy":
                parameter.metavar = f"<{'|'.join(POLICIES)}>"
        return super().get_help(ctx)
