"""A response. It is apart from `replies` so as to be compiled, which the enums there cannot be."""

Headers = list[tuple[bytes, bytes]]


class Reply:
    """A whole response, with its Content-Length and without hop-by-hop headers. It may be shared."""

    __slots__ = ("body", "headers", "phrase", "status", "wire")

    def __init__(self, status: int, phrase: bytes, headers: Headers, body: bytes) -> None:
        self.status, self.phrase, self.headers, self.body = status, phrase, headers, body
        self.wire: bytes | None = None  # the whole of it as sent, once an engine has made that
