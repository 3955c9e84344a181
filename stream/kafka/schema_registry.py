"""A schema registry that speaks Confluent's protocol, which we only read from."""

from __future__ import annotations

import re
import ssl
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from http.client import HTTPException
from typing import TypeVar
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen

import msgspec

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.options import Options, option

from ..wire.events.decoding import Schema
from ..wire.events.registry import Registry, check_libraries
from .security import read_secret

TIMEOUT_SECONDS = 5
MAX_REPLY_BYTES = 8 * 2**20

# Any other 404 means that no registry is at this path, which is no fault of the event.
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema
_NO_ROUTE = (400, 403, 404, 405, 501)
_FAILURES = (OSError, HTTPException, ValueError, msgspec.DecodeError)
_CONTEXT = re.compile(r":\.[^:]*:")
_Found = dict[str, Schema | None]  # by path
T = TypeVar("T")


@dataclass(frozen=True, repr=False)  # the URL may hold a password
class RegistryOptions(Options):
    """How to reach a schema registry."""

    schema_registry: str | None = option(
        None, "URL of a schema registry, to read events in Avro, Protobuf and JSON Schema."
    )
    schema_registry_username: str | None = option(None, "User name or API key for the registry.")
    schema_registry_password_file: str | None = option(
        None, "File with its password. Or set TASKMIX_SCHEMA_REGISTRY_PASSWORD."
    )
    schema_registry_cafile: str | None = option(
        None, "PEM file of the authority to trust for the registry. Default: the system's."
    )
    schema_registry_certfile: str | None = option(
        None, "PEM file with our certificate and its unencrypted key, if the registry asks for one."
    )

    def registry(self, topic: str | None = None) -> Registry | None:
        """Checks the options and the libraries. The registry is first asked when an event needs it."""
        return RegistryClient(self, topic) if self.schema_registry else None


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Reply(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None
    subject: str | None = None


class _User(msgspec.Struct):
    subject: str


class RegistryClient:
    def __init__(self, options: RegistryOptions, topic: str | None = None) -> None:
        check_libraries()
        self._subjects = [f"{topic}-value", f"{topic}-key"] if topic else []
        self.may_be_key = lru_cache(maxsize=1_000)(self._may_be_key)
        self.url, user, password = _parsed(options.schema_registry or "")
        user = options.schema_registry_username or user
        password = read_secret("schema_registry_password", password, options.schema_registry_password_file)
        if password and not user:
            raise InputError(
                "the schema registry has a password but no user: give --schema-registry-username"
            )
        self._authorization = user and "Basic " + b64encode(f"{user}:{password or ''}".encode()).decode()
        self._tls = _tls(options) if self.url.startswith("https:") else None

    def schema(self, schema_id: int) -> Schema | None:
        """Each context numbers its own schemas, and the topic's subject leads to the right one."""
        queries = [*(f"?subject={quote(subject, safe='')}" for subject in self._subjects), ""]
        return self._first(f"/schemas/ids/{schema_id}", queries, {}, "")

    def _first(self, path: str, queries: list[str], found: _Found, context: str) -> Schema | None:
        return next(filter(None, (self._schema(path + query, found, context) for query in queries)), None)

    def _may_be_key(self, schema_id: int) -> bool:
        users = self._get(f"/schemas/ids/{schema_id}/versions", list[_User], is_optional=True)
        subjects = [user.subject.rpartition(":")[2] for user in users or ()]
        own = self._subjects[1] if self._subjects else None
        return not subjects or any(
            not name.endswith(("-key", "-value")) or (name == own if own else name.endswith("-key"))
            for name in subjects
        )

    def _schema(self, path: str, found: _Found, context: str) -> Schema | None:
        """A reference that is missing, or leads back, is left out: the schema then names what it lacks."""
        if path not in found:
            found[path] = None
            if reply := self._get(path, _Reply):
                references, own = {}, _CONTEXT.match(reply.subject or "")
                context = own[0] if own else context
                for one in reply.references or ():
                    subject = one.subject if _CONTEXT.match(one.subject) else context + one.subject
                    place = f"/subjects/{quote(subject, safe='')}/versions/{one.version}"
                    if schema := self._first(place, ["", "?deleted=true"], found, context):
                        references[one.name] = schema
                found[path] = Schema(reply.schema_type or "AVRO", reply.schema, references)
        return found[path]

    def _get(self, path: str, kind: type[T], is_optional: bool = False) -> T | None:
        """Not every registry has an optional route, or lets us use it."""
        accepted = "application/vnd.schemaregistry.v1+json, application/json"
        request = Request(self.url + path, headers={"Accept": accepted})
        if self._authorization:
            request.add_unredirected_header("Authorization", self._authorization)
        try:
            with urlopen(request, timeout=TIMEOUT_SECONDS, context=self._tls) as response:
                return msgspec.json.decode(response.read(MAX_REPLY_BYTES), type=kind)
        except _FAILURES as error:
            if isinstance(error, HTTPError) and _is_absent(error, is_optional):
                return None
            raise Unreachable(f"the schema registry at {self.url} {_explained(error)}") from None


def _is_absent(error: HTTPError, is_optional: bool) -> bool:
    with error, suppress(*_FAILURES, KeyError, TypeError):
        if is_optional and error.code in _NO_ROUTE:
            return True
        if error.code == 404:
            return msgspec.json.decode(error.read(MAX_REPLY_BYTES))["error_code"] in _NOT_FOUND
    return False


def _explained(error: Exception) -> str:
    """Nothing that the server said is repeated: a proxy's page may quote our request, password and all."""
    if isinstance(error, HTTPError):
        if error.code in (401, 403):
            return f"refuses us (HTTP {error.code}): check --schema-registry-username and the password"
        if error.code == 404:
            return "has no such path (HTTP 404): check --schema-registry. Apicurio's has /apis/ccompat/"
        return f"answers HTTP {error.code}: see its log"
    cause = error.reason if isinstance(error, URLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"can't be trusted ({cause.verify_message}): give its authority as --schema-registry-cafile"
    if isinstance(cause, ssl.SSLError):
        return (
            f"fails at TLS ({cause.reason}): check the URL, and whether it needs --schema-registry-certfile"
        )
    if isinstance(cause, OSError):
        return f"does not answer ({cause.strerror or type(cause).__name__}): check that it is running"
    return "does not answer as a registry does: check --schema-registry"


def _parsed(url: str) -> tuple[str, str | None, str | None]:
    """The URL as it may be logged, and the user and password that it held."""
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        # These come from a list of URLs, or from a password with a character that was not escaped.
        if not usable or parts.query or parts.fragment or {*"@,"} & {*parts.path, *str(parts.hostname)}:
            raise ValueError
    except ValueError:
        raise InputError(
            "--schema-registry is not one URL: write it as http://HOST:PORT or https://HOST"
        ) from None
    bare = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    return bare, parts.username and unquote(parts.username), parts.password and unquote(parts.password)


def _tls(options: RegistryOptions) -> ssl.SSLContext:
    flag = "--schema-registry-cafile"
    try:
        context = ssl.create_default_context(cafile=options.schema_registry_cafile)
        # From Python 3.13, the strict rules refuse many a private authority.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if options.schema_registry_certfile:
            flag = "--schema-registry-certfile"
            context.load_cert_chain(options.schema_registry_certfile, password="")
    except OSError as error:
        raise InputError(f"{flag} can't be used ({error.strerror}): give a PEM file") from None
    return context
