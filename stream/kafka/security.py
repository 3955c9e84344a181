"""Secrets, TLS, and signing in with AWS or OAuth."""

import base64
import logging
import os
import ssl
import threading
import time
from collections.abc import Mapping
from functools import lru_cache
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

import msgspec

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.wording import named

from .compat.connecting import TokenProvider

TOKEN_SECONDS = 10  # for the endpoint to answer
RENEW_AT = 0.8  # of a token's life
_MAX_REPLY_BYTES = 1 << 20
_LOOPBACK = ("127.0.0.1", "::1", "localhost")
# At debug level these print the client's whole configuration, and each request with the SASL exchange in it.
_INDISCREET_LOGGERS = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")


def _above_debug(record: logging.LogRecord) -> bool:
    return record.levelno > logging.DEBUG


def keep_secrets_out_of_logs() -> None:
    """This holds however a program that imports us has set up its logging."""
    for name in _INDISCREET_LOGGERS:
        logging.getLogger(name).addFilter(_above_debug)


def read_secret(name: str, value: str | None, file: str | None) -> str | None:
    """The value if given, else the file's text without its line end, else the variable TASKMIX_<NAME>."""
    if value is not None:
        return value
    if file is None:
        return os.environ.get(f"TASKMIX_{name.upper()}") or None
    flag = named(f"{name}_file")
    # The path is left out of the messages, in case it is the secret itself, given to the wrong option.
    try:
        return Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(
            f"{flag} can't be read: {error.strerror}. Give a file that holds the secret"
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{flag} is not UTF-8 text. Give a file that holds only the secret") from None


def check_aws_identity() -> None:
    """That botocore finds the region and the credentials with which kafka-python signs in to MSK."""
    try:
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session
    except ImportError:
        raise InputError("AWS_MSK_IAM needs botocore: pip install 'taskmix[aws]'") from None
    try:
        session = Session()
        if not session.get_config_variable("region"):
            raise InputError("AWS_MSK_IAM needs the cluster's region: set AWS_DEFAULT_REGION")
        if session.get_credentials() is None:
            raise InputError("AWS_MSK_IAM found no AWS credentials: give the process a role, or AWS_PROFILE")
    except (BotoCoreError, ClientError) as error:
        raise InputError(f"AWS_MSK_IAM can't sign in: {error}") from None


def tls_context(config: Mapping[str, Any]) -> ssl.SSLContext:
    """The context for kafka-python's `ssl_*` options, made here so that a bad file is named at once."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.check_hostname = config.get("ssl_check_hostname", True)
    if config.get("ssl_ciphers"):
        context.set_ciphers(config["ssl_ciphers"])
    if not config.get("ssl_cafile"):
        context.load_default_certs()
    for name in ("ssl_cafile", "ssl_crlfile"):
        if path := config.get(name):
            try:
                context.load_verify_locations(path)
            except OSError as error:
                raise InputError(f"{path}: {_reason(error)}. Give a PEM file as {named(name)}") from None
    if config.get("ssl_crlfile"):
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    if certificate := config.get("ssl_certfile"):
        key = config.get("ssl_keyfile")
        try:
            # Without any password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, config.get("ssl_password") or "")
        except OSError as error:
            raise InputError(
                f"can't load the certificate {certificate} with the key in {key or 'the same file'}: "
                f"{_reason(error)}. Give a matching pair of PEM files, and an encrypted key's password as "
                f"TASKMIX_SSL_PASSWORD or {named('ssl_password_file')}"
            ) from None
    return context


def _reason(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "unreadable").replace("_", " ").lower()
    return str(error.strerror)


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 60.0


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the secret to another address."""

    def redirect_request(self, *_: object) -> None:
        return None


class Tokens(TokenProvider):  # type: ignore[misc]
    """Access tokens by OAuth's client-credentials grant (RFC 6749, section 4.4)."""

    def __init__(
        self, url: str, client_id: str, secret: str, scope: str | None, extensions: str = ""
    ) -> None:
        self._extensions = [pair.strip().split("=", 1) for pair in extensions.split(",") if pair]
        if any(len(pair) != 2 for pair in self._extensions):
            raise InputError(f"{named('oauth_extensions')} must be NAME=VALUE, with commas between")
        try:
            address = urlsplit(url)
        except ValueError:
            address = urlsplit("")
        is_local = address.hostname in _LOOPBACK
        schemes = ("https", "http") if is_local else ("https",)
        if not address.hostname or "@" in address.netloc or address.scheme not in schemes:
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

    def extensions(self) -> dict[str, str]:
        return dict(self._extensions)

    def token(self) -> str:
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
        url = named("oauth_token_url")
        try:
            with self._opener.open(Request(*self._request), timeout=TOKEN_SECONDS) as reply:
                return msgspec.json.decode(reply.read(_MAX_REPLY_BYTES), type=_Grant, strict=False)
        except HTTPError as error:
            error.close()
            if error.code >= 500 or error.code == 429:
                raise Unreachable(f"{self._where} is not available (HTTP {error.code})") from None
            raise InputError(
                f"{self._where} gave no token (HTTP {error.code}). Check {url}, "
                f"{named('oauth_scope')}, the client's id in {named('sasl_username')}, and its secret"
            ) from None
        except (OSError, HTTPException) as error:
            raise Unreachable(f"can't reach {self._where} ({getattr(error, 'reason', error)})") from None
        except PARSE_ERRORS:
            raise InputError(f"{self._where} sent no access_token. Check {url}") from None


shared_tokens = lru_cache(maxsize=16)(Tokens)  # all the clients of a process share a token
