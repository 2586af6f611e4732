"""The program's entry point. It acts on signals before anything slow is imported."""

import gc
import signal
import sys


def main() -> None:
    """Run the command line."""
    if sys.argv[1:2] == ["serve"]:
        # A reload can be ignored here, because the configuration has not been read yet.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from adapters.cli.main import main as run_command

    # What the imports made lives to the end, so no collection need look at it again.
    gc.freeze()
    run_command()
