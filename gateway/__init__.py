"""The running service. `process` and `service` wire the folders together: see docs/architecture.md."""

import sys
from functools import partial
from typing import TYPE_CHECKING

from gateway import _compiled, _released
from gateway._compiled import ADVICE as BUILD_ADVICE
from gateway._compiled import SETTING as BUILD_SETTING
from gateway._compiled import use as use_compiled_build
from gateway._compiled import why_not as compiled_build_fault

__all__ = ["BUILD_ADVICE", "BUILD_SETTING", "compiled_build_fault", "use_compiled_build"]

# First, or a moved package's modules would be found through its folder and loaded a second time.
sys.meta_path.insert(0, _released.OldPaths())
if not TYPE_CHECKING:  # or the type checker would take any name for one of ours
    __getattr__ = partial(_released.attribute, __name__)
_compiled.follow_setting()
