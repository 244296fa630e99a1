"""Where the files of config/ are: inside the package when installed, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_INSTALLED = _PACKAGE / "shipped-config"
SHIPPED = _INSTALLED if _INSTALLED.is_dir() else _PACKAGE.parent / "config"
