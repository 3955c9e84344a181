"""Access tokens by OAuth's client-credentials grant (RFC 6749, section 4.4)."""

from __future__ import annotations

import base64
import threading
import time
from functools import lru_cache
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

import msgspec

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.wording import named

TIMEOUT_SECONDS = 10
RENEW_AT = 0.8  # of a token's life
_MAX_REPLY_BYTES = 1 << 20
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 60.0


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the secret to another address."""

    def redirect_request(self, *_: object) -> None:
        return None


class Tokens:
    def __init__(self, url: str, client_id: str, secret: str, scope: str | None) -> None:
        try:
            address = urlsplit(url)
        except ValueError:
            address = urlsplit("")
        is_local = address.hostname in _LOOPBACK
        if (
            not address.hostname
            or "@" in address.netloc
            or address.scheme not in ("https", "http" * is_local)
        ):
            raise InputError(
                f"{named('oauth_token_url')} must be https://HOST/PATH, since the secret is sent there"
            )
        login = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
        form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._where = f"the token endpoint at {address.netloc}"
        self._request = (url, urlencode(form).encode(), {"Authorization": f"Basic {login}"})
        self._opener = build_opener(_NoRedirects, ProxyHandler({} if is_local else None))
        self._lock = threading.Lock()
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0

    def current(self) -> str:
        """While the endpoint is down, a token is used to its end."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    grant = self._fetch()
                except Unreachable:
                    if now >= self._expires_at:
                        raise
                else:
                    self._token, self._expires_at = grant.access_token, now + grant.expires_in
                    self._renew_at = now + RENEW_AT * grant.expires_in
            return self._token

    def _fetch(self) -> _Grant:
        try:
            with self._opener.open(Request(*self._request), timeout=TIMEOUT_SECONDS) as reply:
                return msgspec.json.decode(reply.read(_MAX_REPLY_BYTES), type=_Grant, strict=False)
        except HTTPError as error:
            error.close()
            if error.code >= 500 or error.code == 429:
                raise Unreachable(f"{self._where} is not available (HTTP {error.code})") from None
            raise InputError(
                f"{self._where} gave no token (HTTP {error.code}). Check {named('oauth_token_url')}, "
                f"{named('oauth_scope')}, the client's id in {named('sasl_username')}, and its secret"
            ) from None
        except (OSError, HTTPException) as error:
            raise Unreachable(f"can't reach {self._where} ({getattr(error, 'reason', error)})") from None
        except PARSE_ERRORS:
            raise InputError(
                f"{self._where} sent no access_token. Check {named('oauth_token_url')}"
            ) from None


# All the clients of a process share a token.
shared_tokens = lru_cache(maxsize=16)(Tokens)
