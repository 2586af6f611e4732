"""Runs a command for as long as standard input stays open. Run as a script, outside the package.

The daemon holds the other end, which the kernel closes however the daemon dies, kill -9 included.
usage: guard.py LOCK_FILE COMMAND...
"""

import fcntl
import os
import subprocess
import sys
import threading

_GRACE_SECONDS = 1.5


def main(lock_file: str, command: list[str]) -> int:
    """Run the command until it ends or standard input closes, and return its exit status."""
    # The command inherits the lock, so a successor starts only once port and files are free.
    lock = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o600)
    fcntl.flock(lock, fcntl.LOCK_EX)
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[lock])

    def end_with_input() -> None:
        os.read(0, 1)
        child.terminate()
        try:
            child.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()

    threading.Thread(target=end_with_input, daemon=True).start()
    return child.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
