"""A supplier's traffic, sent with fairgate.client. It exercises every check of a rehearsal:

fairgate rehearse storm --user D --respond-to http://127.0.0.1:8090 -- python examples/clients/supplier.py

Add --tls DIR for mutual TLS. Without --respond-to, it does not wait for the meters.
"""

import asyncio
import itertools
import os
import ssl
from urllib.parse import urlsplit

from fairgate.client import Client, MaybeSent, NotSent, PreCommand
from loadtests import samples

RECEIVE_AT = urlsplit(os.environ.get("FAIRGATE_RESPOND_TO", "")).netloc or None
counter = itertools.count(1)


def sign(pre_command: PreCommand) -> bytes:
    """Yours would check the payload, and sign it with your key."""
    return samples.signed_pre_command(pre_command.request_id, pre_command.srv, pre_command.payload)


async def send(client: Client, srv: str, meter: int, critical: bool = False) -> None:
    xml = samples.request(
        os.environ["FAIRGATE_EUI64"],
        srv,
        target=samples.meter(meter),
        counter=next(counter),
        command_variant=4 if critical else 1,
    )
    try:
        answer = await client.send(xml, sign=sign if critical else None)
    except NotSent as error:
        print(f"Not sent: {error}")
    except MaybeSent as error:
        print(f"The DSP may have seen it: {error}")
        await wait_for_meter(client, error.request_id)
    else:
        if answer.done:
            await wait_for_meter(client, answer.request_id)
        else:
            print(f"The DSP said {answer.code or answer.status} to {answer.request_id}")


async def wait_for_meter(client: Client, request_id: str) -> None:
    if not RECEIVE_AT:
        return
    try:
        response = await client.response_to(request_id, timeout_seconds=60)
        if not response.from_meter:
            print(f"The DCC said {response.alert or response.code} about {request_id}")
    except TimeoutError as error:
        print(f"Read the meter before sending again: {error}")


async def main() -> None:
    tls = None
    if "FAIRGATE_CA" in os.environ:
        tls = ssl.create_default_context(cafile=os.environ["FAIRGATE_CA"])
        tls.load_cert_chain(os.environ["FAIRGATE_CERTIFICATE"])
    client = Client(os.environ["FAIRGATE_URL"], ssl=tls, receive_at=RECEIVE_AT)
    async with client, asyncio.TaskGroup() as tasks:
        for meter in range(3):  # arm the supply, then disable it: the order matters
            tasks.create_task(send(client, "7.3", meter, critical=True))
            tasks.create_task(send(client, "7.2", meter, critical=True))
        for meter in range(100, 130):  # a batch of reads
            tasks.create_task(send(client, "4.2", meter))
        for meter in range(200, 212):  # top-ups, as customers pay
            await asyncio.sleep(0.25)
            tasks.create_task(send(client, "2.2", meter))


if __name__ == "__main__":
    asyncio.run(main())
