"""A state as a search takes it: an open chain of qubits, with its wires in some order.

A circuit's fidelity is always measured on the state itself. If the state can be swapped into the
order exactly, that is affordable for any circuit. If only a compression of it can, it is
affordable for those that are narrow along the given wires.
"""

from dataclasses import replace
from typing import NamedTuple

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget
from pl_mpsprep._circuit.sweep import NARROW_CUT, is_narrow
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import LARGE_BOND, is_large, qubit_sites, right_canonical
from pl_mpsprep._mps.swaps import crossings, nearly_reordered, reordered
from pl_mpsprep._mps.tensors import Tensors, narrowed
from pl_mpsprep._planning.ordering import Order
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._synthesis.gates import Gates

TIGHTEST_AIM = 1e-12
_RING_BOND = 5  # to which a ring is compressed, since cutting it open squares its bond
_ROUNDING = 5e-4  # the share by which the search's losses, in single precision, may be too low
_SWAPPING_WORK = 3e9  # the most that another order may take to reach, in about nanoseconds
_MOST_CROSSINGS = NARROW_CUT // 2  # with more, hardly a circuit of two layers is narrow


def chain_for(truncations: Truncations) -> tuple[list[Array], float]:
    """Return the state as a right-canonical open chain of qubits, and 1 - its fidelity."""
    tensors = truncations.tensors
    if not tensors.is_open:
        cell, error = truncations.uniform(_RING_BOND)
        cell = qubit_sites(narrowed(cell))
        repeats = int(tensors.offsets[-1]) // len(cell)
        return right_canonical(cell * repeats), error
    if is_large(tensors.cell):
        return truncations.wire_rights, truncations.uniform(LARGE_BOND).error
    return truncations.wire_rights, 0.0


def chain_like(truncations: Truncations, like: Gates) -> list[Array]:
    """Return about the chain of `chain_for`, in the order of some gates."""
    chain, _ = chain_for(truncations)
    if not like.order:
        return chain
    if not is_narrow(like):  # then their fidelity takes exact swaps anyway
        return reordered(chain, like.order)
    try:
        return reordered(chain, like.order, _SWAPPING_WORK)
    except Refusal:
        chain, _ = nearly_reordered(chain, like.order, _SWAPPING_WORK)
        return chain


class Problem(NamedTuple):
    """A state with its wires in some order.

    Attributes:
        truncations: of the state in that order.
        error: 1 - the fidelity of the targets' chain with the state.
        is_cut: whether the swaps into the order had to compress the state.
    """

    truncations: Truncations
    targets: Targets
    error: float
    order: Order = ()
    is_cut: bool = False

    @classmethod
    def of(cls, truncations: Truncations) -> "Problem":
        """Return the problem with its wires in the given order."""
        chain, error = chain_for(truncations)
        is_ring = not truncations.tensors.is_open
        targets = Targets([chain], connectivity=truncations.options.connectivity, is_ring=is_ring)
        return cls(truncations, targets, error)

    @classmethod
    def along(cls, truncations: Truncations, order: Order) -> "Problem":
        """Return the problem with its wires in an order, or refuse if that is too dear."""
        if not order:
            return cls.of(truncations)
        given = qubit_sites(truncations.tensors.cell)
        lost = 0.0
        is_cut = False
        try:
            sites = reordered(given, order, _SWAPPING_WORK)
        except Refusal:
            if crossings(order) > _MOST_CROSSINGS:
                raise
            sites, lost = nearly_reordered(given, order, _SWAPPING_WORK)
            is_cut = True
        moved = cls.of(Truncations(Tensors.freeze(sites, len(sites)), truncations.options))
        return moved._replace(error=moved.error + lost, order=order, is_cut=is_cut)

    def aim(self, budget: Budget) -> Budget:
        """Return the budget that a circuit must meet on the targets, to meet one on the state."""
        max_loss = max(budget.max_loss * (1 - _ROUNDING) - self.error, TIGHTEST_AIM)
        return replace(budget, max_loss=max_loss)

    def gates_of(self, fit: Fit) -> Gates:
        """Return a circuit of the targets as gates on the state's own wires."""
        ansatz = fit.bricks.ansatz
        (angles,) = fit.bricks.angles(ansatz)
        return ansatz.gates(angles).laid_on(self.order)

    def can_measure(self, fit: Fit) -> bool:
        """Tell whether a circuit of the targets can be contracted with the state itself."""
        return not self.is_cut or is_narrow(self.gates_of(fit))

    def does_justice_to(self, fit: Fit) -> bool:
        """Tell whether a circuit can be measured, and loses more than any cuts of the swaps."""
        return not self.is_cut or (self.error <= fit.loss and self.can_measure(fit))
