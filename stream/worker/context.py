"""What all parts of one worker share."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..records.follower import Follower
from ..settings import Settings
from ..wire.refusals import Room
from .counts import Tally
from .placement import Homes, Progress


@dataclass
class Context:
    settings: Settings
    room: Room = field(default_factory=Room)
    follower: Follower = field(default_factory=Follower)
    homes: Homes = field(default_factory=Homes)
    progress: Progress = field(default_factory=Progress)
    tally: Tally = field(default_factory=Tally)  # each flush replaces it
