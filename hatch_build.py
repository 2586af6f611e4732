"""Compiles the engine with mypyc when a wheel is built. Without a C compiler it stays Python.

An editable install is never compiled, so an edit cannot meet a stale binary. With
ALLOCATOR_COMPILE=never nothing is compiled, and with `always` a failure is an error.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_SETUP = """
import sys
from mypyc.build import mypycify
from setuptools import setup

flags = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
modules = mypycify(flags + sys.argv[1:], opt_level="2", debug_level="0", group_name="allocator.c")
for module in modules:
    # Fused multiply-adds would round otherwise than Python does.
    flags = ["-ffp-contract=off", "-g0", "-Wno-error"]
    module.extra_compile_args = [*module.extra_compile_args, *flags]
arguments = ["-q", "build_ext", "-i", "-j2"]
setup(name="compiled", packages=[], ext_modules=modules, script_args=arguments)
"""


class Compile(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="allocator-build-"))
        wanted = os.environ.get("ALLOCATOR_COMPILE")
        if version == "editable" or wanted == "never":
            return
        try:
            self._try_the_compiler()
            self._compile()
        except (OSError, subprocess.CalledProcessError) as error:
            if wanted == "always":
                raise
            self.app.display_warning(f"The engine will run interpreted, and slower: {error}")
            return
        build_data.update(pure_python=False, infer_tag=True)
        for package in "allocator", "adapters":
            for binary in (self._folder / package).rglob("*.so"):
                build_data["force_include"][str(binary)] = str(binary.relative_to(self._folder))

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)

    def _try_the_compiler(self) -> None:
        """First, since mypyc works for half a minute before it needs one."""
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        (self._folder / "probe.c").write_text("#include <Python.h>\n")
        include = f"-I{sysconfig.get_path('include')}"
        subprocess.run([*compiler, include, "-c", "probe.c"], cwd=self._folder, check=True)

    def _compile(self) -> None:
        """In a copy, so that no binary is left beside the sources."""
        leftovers = shutil.ignore_patterns("*.so", "__pycache__")
        for package in "allocator", "adapters":
            shutil.copytree(Path(self.root, package), self._folder / package, ignore=leftovers)
        command = [
            sys.executable,
            "-c",
            _SETUP,
            *sorted(self._files("modules") - self._files("interpreted")),
        ]
        subprocess.run(command, cwd=self._folder, check=True)

    def _files(self, key: str) -> set[str]:
        """The files that the patterns under this key of pyproject.toml match."""
        found = (file for pattern in self.config[key] for file in self._folder.glob(pattern))
        return {file.relative_to(self._folder).as_posix() for file in found}
