"""Every section of the configuration, and the files that it names.

`sections` gathers the sections into one Config, and `settings` has what they are made of. `_files` reads a
Config with its portfolio, priority list, secrets and certificates, so that all are checked before use.
"""

from gateway.config._files import Files, read_files
from gateway.config._journal import JournalSettings
from gateway.config._mail import MailSettings
from gateway.config._open_files import OPERATOR_CONNECTIONS, files_wanted
from gateway.config._operator import check_person, token_hash
from gateway.config._sizing import ABSORBED_SECONDS, absorbed_seconds, sized
from gateway.config.sections import (
    MIB,
    Allocation,
    Bounds,
    Capacity,
    Config,
    Identity,
    Listen,
    Logging,
    Mode,
    Operator,
    RecoverySettings,
    Share,
    Storage,
    Timeouts,
    Tls,
    Traffic,
    Upstream,
    Window,
    load_config,
)

__all__ = [
    "ABSORBED_SECONDS",
    "MIB",
    "OPERATOR_CONNECTIONS",
    "Allocation",
    "Bounds",
    "Capacity",
    "Config",
    "Files",
    "Identity",
    "JournalSettings",
    "Listen",
    "Logging",
    "MailSettings",
    "Mode",
    "Operator",
    "RecoverySettings",
    "Share",
    "Storage",
    "Timeouts",
    "Tls",
    "Traffic",
    "Upstream",
    "Window",
    "absorbed_seconds",
    "check_person",
    "files_wanted",
    "load_config",
    "read_files",
    "sized",
    "token_hash",
]
