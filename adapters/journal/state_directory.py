"""The state directory: private to its owner, and used by one daemon at a time."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from adapters.errors import Failure, explain
from adapters.journal.sqlite import FILE_NAME


@contextlib.contextmanager
def claimed(directory: Path) -> Iterator[None]:
    """Make the state directory and lock it, or raise `Failure` if another process has it.

    The kernel drops the lock with the process, so kill -9 leaves nothing stale.
    """
    os.umask(0o077)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("a+")
        hand_over(directory / "lock", directory)
    except OSError as error:
        raise Failure(f"cannot use the state directory {directory}: {explain(error)}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise Failure(
                f"another daemon (process {lock.read().strip() or 'unknown'}) is already using "
                f"the state directory {directory}"
            ) from None
        lock.truncate(0)
        with contextlib.suppress(OSError):  # Only a courtesy, which a full disk must not hide.
            os.write(lock.fileno(), b"%d\n" % os.getpid())
        yield


def hand_over(path: Path, directory: Path) -> None:
    """Give what root has made to the state directory's owner, who could otherwise not open it."""
    if os.geteuid() == 0:
        # A container's volume may belong to root, with only its files being the daemon's.
        found = (each.stat() for each in (directory, directory / FILE_NAME) if each.exists())
        if owner := next((each for each in found if each.st_uid), None):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
