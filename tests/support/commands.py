"""Runs a command in this process, which is many times quicker than starting one for it."""

import contextlib
import io
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from adapters.cli.main import main


def run_here(arguments, folder, env=None, input=b""):
    """What `subprocess.run` would give. Standard input is a file, and not a pipe."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with tempfile.TemporaryFile() as stdin:
        stdin.write(input)
        stdin.seek(0)
        own = {"argv": ["allocator", *arguments], "stdin": stdin, "stdout": out, "stderr": err}
        with (
            mock.patch.multiple(sys, path=sys.path[:], **own),
            mock.patch.dict(os.environ, env or {}),
            contextlib.chdir(folder),
            _leaving_no_trace(folder),
        ):
            try:
                main()
                status = 0
            except SystemExit as end:
                status = end.code or 0
    return subprocess.CompletedProcess(
        arguments, status, out.buffer.getvalue(), err.buffer.getvalue()
    )


@contextlib.contextmanager
def _leaving_no_trace(folder):
    """Undoes what a command sets for its whole process: logging, umask and imported code."""
    root, ours = logging.getLogger(), logging.getLogger("adapters")
    handlers, levels, modules = root.handlers, (root.level, ours.level), set(sys.modules)
    root.handlers = []  # Or the command would close pytest's own.
    os.umask(umask := os.umask(0))
    try:
        yield
    finally:
        os.umask(umask)
        root.handlers = handlers
        root.setLevel(levels[0])
        ours.setLevel(levels[1])
        for name in set(sys.modules) - modules:
            file = getattr(sys.modules[name], "__file__", None)
            if file and Path(file).is_relative_to(folder.resolve()):
                del sys.modules[name]
