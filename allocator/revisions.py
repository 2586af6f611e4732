"""Which behaviour of the engine a pool follows, so that what was recorded still replays.

A correction that changes a decision or a certificate holds only from a revision on. A pool's
`Start` gives its revision, and `set_revision` raises it. The code tests for `FIRST_REVISION`
wherever the two differ, and docs/operations.md lists the differences.
"""

from typing import Final

# Both versions 0.1.0. They recorded no revision, so this is every such field's default.
FIRST_REVISION: Final = 1
REVISION: Final = 2
