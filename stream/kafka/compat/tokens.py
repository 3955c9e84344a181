"""The base of a token provider, which kafka-python keeps in a module that it does not document."""

from __future__ import annotations

from collections.abc import Callable

from kafka.net.sasl.oauth import AbstractTokenProvider


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, token: Callable[[], str], extensions: dict[str, str]) -> None:
        self._token, self._extensions = token, extensions

    def token(self) -> str:
        return self._token()

    def extensions(self) -> dict[str, str]:
        return self._extensions
