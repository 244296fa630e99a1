"""A real SMTP server on loopback, which keeps what it is sent."""

import contextlib
import email
import email.policy

from aiosmtpd.controller import Controller

from tests.support.programs import free_port


class Inbox:
    """`mails` has each recipient with its message. Addresses in `refusing` are turned away."""

    def __init__(self):
        self.mails, self.refusing, self.port = [], set(), free_port()
        self.settings = {"server": f"127.0.0.1:{self.port}", "sender": "fairgate@dcc.example", "tls": False}

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refusing:
            return "451 try later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails += [(address, message) for address in envelope.rcpt_tos]
        return "250 OK"

    def addresses(self):
        return sorted(address for address, _ in self.mails)

    @contextlib.contextmanager
    def running(self, **options):
        server = Controller(
            self, "127.0.0.1", self.port, server_hostname="localhost", ready_timeout=60, **options
        )
        server.start()
        try:
            yield self
        finally:
            server.stop()


def text_of(message):
    return " ".join(message.get_body(("plain",)).get_content().split())


def attachments(message):
    return {part.get_filename(): part.get_content() for part in message.iter_attachments()}
