"""Receive long responses in few reads, and without copies."""

from __future__ import annotations

from socket import socket
from typing import Any

from kafka import KafkaConsumer
from kafka.errors import KafkaConnectionError, KafkaError
from kafka.protocol.frame import KafkaBytes

RECEIVE_BYTES = 64 << 10  # the rest of a longer response is received in place


def receive_in_bulk(consumer: KafkaConsumer) -> None:
    """It reads 4 KiB at a time, and after each read its thread must win the interpreter back from ours."""
    manager = consumer._manager
    build = manager._build_transport

    async def build_transport(*args: Any, **options: Any) -> Any:
        transport = await build(*args, **options)

        def receive() -> tuple[bytes, KafkaError | None]:
            try:
                _fill_frame(transport._sock, transport._protocol.parser)
                data = transport._sock.recv(RECEIVE_BYTES)
            except BlockingIOError:
                return b"", None
            except OSError as error:
                return b"", KafkaConnectionError(error)
            return data, None if data else KafkaConnectionError("socket disconnected")

        transport._sock_recv = receive
        return transport

    if not manager.ssl_enabled:  # TLS hands over one small record at a time, whatever is asked
        manager._build_transport = build_transport


class _Frame(KafkaBytes):  # type: ignore[misc]
    """A response. The original copies it twice over to have it decoded."""

    def read(self, nbytes: int | None = None) -> Any:
        return memoryview(self)[self.tell() :] if nbytes is None else super().read(nbytes)


def _fill_frame(sock: socket, parser: Any) -> None:
    """Receive a long response straight into its place, but for the last byte, which sets off the parser."""
    if parser is None or not parser._receiving:
        return
    frame = parser._rbuffer
    frame.__class__ = _Frame
    with memoryview(frame) as view:
        while (at := frame.tell()) < len(frame) - 1 and (count := sock.recv_into(view[at:-1])):
            frame.seek(at + count)
