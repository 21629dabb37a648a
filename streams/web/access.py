"""Who may see the positions."""

import hashlib
import hmac
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fleetfuse.streams.runtime.listening import is_loopback

COOKIE = "fleetfuse"
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src * data:; frame-ancestors 'none'",
    "Referrer-Policy": "strict-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Guard:
    """Middleware that checks access to every route but the health check."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token
        self._cookie = hashlib.sha256(f"cookie {token}".encode()).hexdigest()

    def _refusal(self, request: Request) -> Response | None:
        if not self._token:
            # Any web page could otherwise reach us, by pointing a name of its own at 127.0.0.1.
            try:
                local = is_loopback(urlsplit(f"//{request.headers.get('host', '')}").hostname or "")
            except ValueError:
                local = False
            return (
                None
                if local
                else JSONResponse({"detail": "without a token, only localhost is served"}, 403)
            )
        if request.scope["path"] == "/" and _same(
            request.query_params.get("token", ""), self._token
        ):
            onward = RedirectResponse(".", 303)  # takes the token out of the address bar
            onward.set_cookie(
                COOKIE,
                self._cookie,
                httponly=True,
                samesite="lax",
                secure=request.scope["scheme"] == "https",
            )
            return onward
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        if (scheme.lower() == "bearer" and _same(bearer, self._token)) or _same(
            request.cookies.get(COOKIE, ""), self._cookie
        ):
            return None
        detail = "send the header 'Authorization: Bearer TOKEN', or open /?token=TOKEN once"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        if scope["type"] == "http":
            refusal = None if scope["path"] == "/healthz" else self._refusal(Request(scope))
            await (refusal or self._app)(scope, receive, send_guarded)
