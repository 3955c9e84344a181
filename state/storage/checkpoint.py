"""Checkpoint files: written whole or not at all, and read back from the newest that is intact.

A file is MAGIC, the format as two big-endian bytes, a BLAKE2b digest of the rest, and the state in msgpack.
"""

import logging
import os
from hashlib import blake2b
from pathlib import Path
from typing import TypeVar

from ..errors import InputError
from .formats import Format, LaterFormat, pack_in_pieces, unchanged, unpack

log = logging.getLogger(__name__)

T = TypeVar("T")

FORMAT = Format("the checkpoint", (unchanged,))  # version 2 may hold windows of events
MAGIC = b"taskmix checkpoint\n"
DIGEST_BYTES = 16
FILES_KEPT = 2


def write_checkpoint(folder: Path, state: object, version: int = FORMAT.version) -> None:
    """Raises OSError if the disk fails, and leaves the earlier checkpoints as they were."""
    folder.mkdir(parents=True, exist_ok=True)
    earlier, draft = _newest_first(folder), folder / "draft.tmp"
    format_ = version.to_bytes(2)
    digest = blake2b(format_, digest_size=DIGEST_BYTES)
    try:
        # It holds users' rows and the hash's key, so only its owner may read it.
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb", 2**20) as file:
            file.write(MAGIC + format_ + bytes(DIGEST_BYTES))
            for piece in pack_in_pieces(state):
                file.write(piece)
                digest.update(piece)
            file.seek(len(MAGIC + format_))
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(folder / f"{int(earlier[0].stem) + 1 if earlier else 1:010}.checkpoint")
    finally:
        draft.unlink(missing_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    for path in earlier[FILES_KEPT - 1 :]:
        path.unlink(missing_ok=True)


def remove_checkpoints(folder: Path, kept: int = 0) -> None:
    """All but the newest so many, with any that was damaged or left unfinished."""
    for path in (folder / "damaged", folder / "draft.tmp", *reversed(_newest_first(folder)[kept:])):
        path.unlink(missing_ok=True)


def read_checkpoint(folder: Path, kind: type[T]) -> T | None:
    """The newest state that can be read. Raises InputError for one that a later release wrote."""
    paths = _newest_first(folder)
    for path in paths:
        try:
            state = _read(path, kind)
        except LaterFormat as error:
            remedy = "or choose another --state-dir to rebuild from the topics"
            raise InputError(f"{path}: {error}, {remedy}") from None
        except (InputError, OSError) as error:
            log.warning("The checkpoint %r is damaged (%s): falling back to the one before", str(path), error)
            try:  # so that it does not take the place of a good one among those kept
                path.replace(path.with_name("damaged"))
            except OSError as failure:
                log.warning("Can't move %r aside: %s", str(path), failure.strerror)
        else:
            log.info("Restored the checkpoint %r", str(path))
            return state
    if paths:
        log.warning("No usable checkpoint in %r: rebuilding from what the topics hold", str(folder))
    else:
        cause = f"There is no checkpoint in {str(folder)!r}, as on a first start"
        log.info("%s: rebuilding from what the topics hold", cause)
    return None


def _read(path: Path, kind: type[T]) -> T:
    data, start = memoryview(path.read_bytes()), len(MAGIC) + 2
    format_, body = bytes(data[len(MAGIC) : start]), data[start + DIGEST_BYTES :]
    digest = blake2b(format_, digest_size=DIGEST_BYTES)
    digest.update(body)
    if data[: start + DIGEST_BYTES] != MAGIC + format_ + digest.digest():
        raise InputError("it is cut short or altered")
    return unpack(FORMAT.upgraded(body, int.from_bytes(format_)), kind)


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 10 + ".checkpoint"), reverse=True)
