"""A plan's energy above that of a state, and angles that lower it."""

import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from scipy.optimize import minimize

from pl_mpsprep._interface.plan import Plan, state_of
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.ground.paulis import Paulis, largest, spelled, without_constant
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._state.mps import MPS, thawed
from pl_mpsprep._training.layer import MPSLayer
from pl_mpsprep._training.preparation import Angled, source_state
from pl_mpsprep._workers import progress

_VECTOR_WIRES = 20  # up to which a circuit that is too deep for a chain is refitted on its vector
_FLAT = 1e-9  # the slope at which a descent ends, in units of the largest coefficient
_REMEMBERED_STEPS = 50  # of L-BFGS


def can_be_refitted(plan: Plan) -> bool:
    """Tell whether a layer can train a plan's angles in about the time of a search.

    A layer would take wider vectors too, but each wire doubles the time of an evaluation.
    """
    if plan.num_wires <= _VECTOR_WIRES:
        return True
    return source_state(Angled(plan, torch.tensor(plan.angles))) is not None


class _PauliSum(Operator):
    """A sum of words, without the operator for each that a layer would take long to copy."""

    def __init__(self, sentence: PauliSentence) -> None:
        super().__init__(wires=sentence.wires)
        self._pauli_rep = sentence


class Energy:
    """A Hamiltonian on the wires 0, 1, … of a state, from whose energy errors are counted."""

    def __init__(self, paulis: Paulis, state: MPS) -> None:
        self._unit = largest(paulis)
        # A constant would only cost digits.
        words = spelled(without_constant(paulis), range(state.num_wires))
        self._sentence = PauliSentence({PauliWord(word): weight for word, weight in words})
        with unrecorded():
            self._operator = _PauliSum(self._sentence)
        self._reference = state.expval(self._sentence)

    def error_of(self, plan: Plan) -> float:
        """Return a plan's energy above the state's. This takes no step of a refit's route."""
        prepared = thawed(state_of(plan))
        return float(prepared.expval(self._sentence) - self._reference)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def refitted_angles(self, plan: Plan, evaluations: int) -> Array:
        """Return angles of a lower energy for a plan, after about so many evaluations of L-BFGS."""
        layer = MPSLayer(plan, self._operator, trainable="angles")
        settings = {"maxfun": evaluations, "maxcor": _REMEMBERED_STEPS, "gtol": _FLAT, "ftol": 0}

        with progress("Refitting", evaluations, "evaluation") as bar, one_thread():

            def energy_and_slopes(angles: Array) -> tuple[float, Array]:
                layer.angles.data = torch.tensor(angles)
                energy = layer() / self._unit
                (slopes,) = torch.autograd.grad(energy, layer.angles)
                bar.update()
                return energy.item(), slopes.numpy()

            fit = minimize(
                energy_and_slopes, plan.angles, jac=True, method="L-BFGS-B", options=settings
            )
        return fit.x
