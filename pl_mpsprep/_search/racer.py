"""What the race asks of a racer, and what it tells them all."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._search.aims import Aim
from pl_mpsprep._search.attempt import Outcome, Task
from pl_mpsprep._search.families import Node

UNTRIED = -math.inf
"""The forecast of a racer that can make none before its first turn, which it therefore gets."""


class Course(NamedTuple):
    """What is the same for every racer. `work` is that of the whole search, at its effort."""

    targets: Targets
    aim: Aim
    work: float
    effort: float
    seed: int

    def seed_for(self, name: str, *numbers: int) -> list[int]:
        """Return the seed of a task, from its racer's name and numbers such as its level and place.

        So a change to one family leaves the luck of the others as it was.
        """
        return [self.seed, zlib.crc32(name.encode()), *numbers]


class Turn(NamedTuple):
    """Tasks that may run side by side, the node that each leads to, and their expected work."""

    tasks: Sequence[Task]
    nodes: Sequence[Node]
    work: float


class Racer(ABC):
    """One line of attempts.

    Attributes:
        name: for its seeds, and for the log.
        forecast: about the merit that it will reach.
        work: what it has had, with what the racer that it comes from had.
        tiring_work: the part of that which counts against it.
        is_busy: whether it must wait for a turn's outcomes before it takes another.
        is_growing: whether its circuit has yet to reach its full size.
    """

    name: str
    forecast: float
    work: float = 0.0
    tiring_work: float = 0.0
    is_busy: bool = False
    is_growing: bool = False

    @abstractmethod
    def next_turn(self) -> Turn:
        """Return the tasks that it would run next."""

    @abstractmethod
    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list["Racer"]:
        """Take the outcomes of a turn. Return the racers that go on: itself, others, or none."""

    @abstractmethod
    def last_chance(self) -> "Racer | None":
        """Return a racer whose next turn brings its circuit within the budget, if it needs that."""
