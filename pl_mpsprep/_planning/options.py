"""The options of a preparation, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from pl_mpsprep._checks import between, one_of, positive, whole

PROTOCOLS = ("auto", "sequential", "all_at_once", "split", "amplified", "approximate")
ISOMETRIES = ("seq", "tree", "seq_aa", "ren_aa")
SYNTHESES = ("auto", "fitted", "analytic")
DEFAULT_MIN_SUCCESS = 0.1

_BELONGS_TO = {"error": "approximate", "split_size": "split", "amplify_splits": "split"}


def checked_block_size(value: Any) -> int | tuple[int, ...] | None:
    """Return a block size, or a tuple of them."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(whole("Each entry of block_size", size) for size in value)
    return None if value is None else whole("block_size", value)


@dataclass(frozen=True)
class Options:
    """See `pl_mpsprep.plan`."""

    protocol: str = "auto"
    isometry: str = "auto"
    block_size: int | tuple[int, ...] | None = None
    min_success: float | None = None
    synthesis: str = "auto"
    error: float | None = None
    split_size: int | None = None
    amplify_splits: bool = False

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """Return the options, or raise an error that names the faulty one."""
        for name in given:
            one_of("option", name, [field.name for field in fields(cls)])
        options = cls(**{**given, "block_size": checked_block_size(given.get("block_size"))})
        options._check()
        return options

    def _check(self) -> None:
        one_of("protocol", self.protocol, PROTOCOLS)
        one_of("isometry", self.isometry, ("auto", *ISOMETRIES))
        one_of("synthesis", self.synthesis, SYNTHESES)
        if self.min_success is not None:
            between("min_success", self.min_success, 0, 1)
        if self.error is not None:
            between("error", positive("error", self.error), 0, 1)
        if self.split_size is not None:
            whole("split_size", self.split_size)
        if not isinstance(self.amplify_splits, bool):
            raise ValueError(f"amplify_splits must be True or False; got {self.amplify_splits!r}.")
        for name, protocol in _BELONGS_TO.items():
            if getattr(self, name) and self.protocol != protocol:
                raise ValueError(f"{name} applies only with protocol={protocol!r}; set that too.")
        if self.protocol == "approximate" and self.error is None and self.block_size is None:
            raise ValueError("protocol='approximate' needs error=, the trace distance to allow.")
        if self.protocol == "sequential" and not self.allows_sequential:
            raise ValueError(
                "protocol='sequential' has no blocks, so it takes no block_size and no isometry "
                "but 'seq'. Drop those options, or use protocol='all_at_once'."
            )

    @property
    def allows_sequential(self) -> bool:
        """Whether the circuit grown from the centre honours every explicit choice."""
        plain = self.block_size is None and self.isometry in ("auto", "seq")
        return plain and self.protocol in ("auto", "sequential")

    @property
    def isometries(self) -> tuple[str, ...]:
        """The isometries to weigh."""
        return ISOMETRIES if self.isometry == "auto" else (self.isometry,)

    @property
    def floor(self) -> float:
        """The least success probability. The default binds only what the planner chooses."""
        if self.min_success is not None:
            return self.min_success
        chosen = self.protocol != "auto" and self.block_size is not None
        return 0.0 if chosen else DEFAULT_MIN_SUCCESS
