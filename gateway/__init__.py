"""The running service. `process` and `service` wire the folders together: see docs/architecture.md."""

import sys
from functools import partial
from typing import TYPE_CHECKING

from gateway import _compiled, _moved

# First, or a moved package's modules would be found through its folder and loaded a second time.
sys.meta_path.insert(0, _moved.OldPaths())
if not TYPE_CHECKING:  # or the type checker would take any name for one of ours
    __getattr__ = partial(_moved.attribute, __name__)
_compiled.follow_setting()
