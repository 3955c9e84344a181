"""`taskmix models`."""

from __future__ import annotations

import json
import logging
from datetime import UTC, datetime
from typing import Any

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.logs import log_flags
from taskmix.state.storage.model_file import decode_model
from taskmix.stream.kafka.client.versions import published, read_history
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.follower import VERSIONS_KEPT, Follower

log = logging.getLogger(__name__)

_ROW = "{:>7}  {:<20}  {:>5}  {:>8}  {:>9}  {:>8}  {}"


@click.command()
@click.argument("version", type=int, required=False)
@flag("--json", "as_json", is_flag=True, help="List the versions as JSON lines.")
@connection_flags
@log_flags
def models(version: int | None, as_json: bool, connection: Connection) -> None:
    """List the recent model versions, or print one VERSION as a model file."""
    history = read_history(connection, VERSIONS_KEPT)
    if version is not None:
        click.echo(published(history, version).data)
        return
    rows = [_describe(history, number) for number in sorted(history.versions)]
    if not rows:
        log.info("No model has been published yet: the first comes once enough tasks have been sent")
    elif not as_json:
        click.echo(_ROW.format("version", "published", "kinds", "features", "tasks", "outliers", "").rstrip())
    for row in rows:
        click.echo(json.dumps(row) if as_json else _line(row))


def _describe(history: Follower, version: int) -> dict[str, Any]:
    data, timestamp = history.versions[version]
    model, current = decode_model(data), version == max(history.versions)
    return {
        "version": version,
        "published": datetime.fromtimestamp(timestamp / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "kinds": model.kinds,
        "features": model.features,
        "tasks": model.training.tasks,
        "outlier_share": model.outlier_share,
        "unexplained": model.unexplained_ids,
        "quarantined": [entry.id for entry in model.in_quarantine],
        "current": current,
        "held_from": history.ledger.held if current else None,
    }


def _line(row: dict[str, Any]) -> str:
    note = "current" if row["current"] else ""
    if row["held_from"] is not None:
        note += f", held: a rollback to {row['held_from']}"
    marks = [
        f"{name}: {' '.join(map(str, row[name]))}" for name in ("unexplained", "quarantined") if row[name]
    ]
    note = ", ".join(filter(None, [note, *marks]))
    cells = [row[name] for name in ("version", "published", "kinds", "features")]
    return _ROW.format(*cells, f"{row['tasks']:,}", f"{row['outlier_share']:.1%}", note).rstrip()
