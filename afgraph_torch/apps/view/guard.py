"""Who may talk to the server: a page on this machine's loopback that knows the token."""

import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_REQUEST_BYTES = 32_000_000

# The port may be any, since an SSH tunnel may change it.
_LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """Every path starts with the token, so the page's relative addresses all carry it.

    Attributes:
        ticket: a path that leads to the page once. A browser is started with it, since other
            users of the machine can read a command line.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token
        self.ticket: str | None = secrets.token_urlsafe(24)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "http":
            await (self._answer_instead(scope) or self._app)(scope, receive, send_with_headers)

    def _answer_instead(self, scope: Scope) -> Response | None:
        headers, first = Headers(scope=scope), scope["path"].lstrip("/").partition("/")[0].encode()
        host, length = headers.get("host", ""), headers.get("content-length", "0")
        if (
            not _LOOPBACK.fullmatch(host)
            or headers.get("origin", f"http://{host}") != f"http://{host}"
        ):
            return PlainTextResponse(
                "This page is served only to its own address on localhost.", 403
            )
        if self.ticket and secrets.compare_digest(first, self.ticket.encode()):
            self.ticket = None
            return RedirectResponse(f"/{self._token}/")
        if not secrets.compare_digest(first, self._token.encode()):
            return PlainTextResponse("Open the whole address that `afgraph view` printed.", 403)
        if "transfer-encoding" in headers or not length.isdecimal():
            return PlainTextResponse("A request must state its length.", 411)
        if int(length) > MAX_REQUEST_BYTES:
            return PlainTextResponse(
                f"A request may have at most {MAX_REQUEST_BYTES:,} bytes.", 413
            )
        return None
