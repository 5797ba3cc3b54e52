"""Which wires may share a CNOT."""

from dataclasses import dataclass
from typing import Any

from pl_mpsprep._checks import one_of
from pl_mpsprep._pickling import stored_as


@stored_as("Connectivity")
@dataclass(frozen=True)
class Connectivity:
    """The pairs of wires that a CNOT may join, in a circuit of any width.

    Each wire may always join the next, so a circuit for a line suits every connectivity. Ask this
    value what else is allowed, and never compare its name.

    Attributes:
        name: as the option `connectivity` gives it, for messages and files.
        is_complete: whether any pair may be joined.
        joins_ends: whether the last wire may join the first.
    """

    name: str
    is_complete: bool
    joins_ends: bool

    @classmethod
    def all(cls) -> "Connectivity":
        """Return the connectivity in which any two wires are joined."""
        return cls("all", is_complete=True, joins_ends=True)

    @classmethod
    def line(cls) -> "Connectivity":
        """Return the connectivity of neighbours."""
        return cls("line", is_complete=False, joins_ends=False)

    @classmethod
    def ring(cls) -> "Connectivity":
        """Return the connectivity of neighbours, of which the last and the first wire are two."""
        return cls("ring", is_complete=False, joins_ends=True)

    @classmethod
    def of(cls, given: Any) -> "Connectivity":
        """Return what a user means by the option `connectivity`."""
        named = {kind.name: kind for kind in (cls.all(), cls.line(), cls.ring())}
        return named[one_of("connectivity", given, named)]

    def joins(self, first: int, second: int, width: int) -> bool:
        """Tell whether a CNOT may join two of `width` wires."""
        distance = abs(first - second)
        if self.is_complete or distance == 1:
            return True
        return self.joins_ends and distance == width - 1
