"""Compiles the request path into the package. Without a C compiler, the package is pure Python."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The same as in the `dev` extra, so that what is shipped is what was tested.
COMPILERS = ["mypy>=2.4,<2.5", "setuptools>=70"]


def _can_compile() -> bool:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "none").split()[0]
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    return sys.implementation.name == "cpython" and has_headers and shutil.which(compiler) is not None


class Compile(BuildHookInterface[Any]):
    _wanted = os.environ.get("FAIRGATE_BUILD")
    _scratch: str | None = None

    def dependencies(self) -> list[str]:
        return COMPILERS if self._wanted != "python" and _can_compile() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self._wanted == "python":
            return
        command = [sys.executable, "-m", "gateway._compiled"]
        if version != "editable":
            self._scratch = tempfile.mkdtemp()
            command.append(self._scratch)
        environment = {name: value for name, value in os.environ.items() if name != "FAIRGATE_BUILD"}
        if not _can_compile() or subprocess.call(command, cwd=self.root, env=environment):
            if self._wanted == "compiled":
                raise RuntimeError("FAIRGATE_BUILD=compiled needs a working C compiler and Python's headers")
            self.app.display_warning("The request path could not be compiled, so it will be pure Python.")
        elif self._scratch:
            build_data["force_include"][self._scratch] = "gateway/_compiled/_built"
            build_data |= {"pure_python": False, "infer_tag": True}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch)
