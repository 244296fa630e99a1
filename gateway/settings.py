"""What every section of the configuration is made of."""

import ipaddress
import os
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from allocator.errors import InputError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_address(value: object) -> Address:
    host, _, port = str(value).rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f'{value!r} is not a host and port such as "127.0.0.1:8079"')
    return Address(host.strip("[]"), int(port))


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
ConfigAddress = Annotated[Address, BeforeValidator(parse_address)]
Count = Annotated[int, Field(strict=True, gt=0)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def read_secret(file: Path | None, variable: str) -> str | None:
    """From the file if one is named, or else from the environment."""
    if file is None:
        return os.environ.get(variable, "").strip() or None
    try:
        secret = file.read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"cannot read the secret: {error.strerror}", file=file) from None
    except UnicodeError:
        raise InputError("the secret is not UTF-8 text", file=file) from None
    if not secret:
        raise InputError("the secret is empty", file=file)
    return secret
