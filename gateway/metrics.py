from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gateway.service import Service


@asynccontextmanager
async def attach(service: "Service") -> AsyncIterator[None]:
    yield
