"""The planner's answer."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._constructions.protocols import Blueprint


@dataclass(frozen=True)
class Design:
    """A choice of circuit, with its estimated depth. The blueprint is drawn only on demand."""

    protocol: str
    isometry: str
    blocks: tuple[int, ...]
    depth: float
    blueprint: Callable[[], Blueprint]
    odds: Odds = field(default_factory=Odds)
    splits: tuple[int, ...] = ()
    amplify_splits: bool = False
    error: float = 0.0
