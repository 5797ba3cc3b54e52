"""Ways to write a gate in PennyLane. Each is (wires, a function of six numbers p and wires w)."""

import inspect

import numpy as np
import pennylane as qml
from pennylane import X, Y, Z
from scipy.sparse import csr_matrix
from scipy.stats import unitary_group

U2, U4 = (unitary_group.rvs(size, random_state=size) for size in (2, 4))


def _plain_gates():
    for cls in dict.fromkeys(one for one in vars(qml).values() if inspect.isclass(one)):
        home = cls.__module__.startswith(("pennylane.ops.qubit", "pennylane.ops.op_math"))
        count, width = getattr(cls, "num_params", None), getattr(cls, "num_wires", None)
        if home and isinstance(count, int) and isinstance(width, int) and width:
            yield cls.__name__, (width, lambda p, w, c=cls, n=count: c(*p[:n], wires=w))


def field(w):
    return X(w[0]) @ Z(w[1]) + 0.7 * Y(w[0]) - 0.4 * Z(w[1])


def commuting(w):
    return X(w[0]) @ X(w[1]) + 0.7 * Z(w[0]) @ Z(w[1]) + 0.2 * qml.I(w[0])


def block(weights, wires):
    qml.RY(weights[0], [wires[0]]), qml.CNOT(wires), qml.RX(weights[1], [wires[1]])


def unitary(p):
    return qml.Rot.compute_matrix(p[0], p[1], p[2]) * qml.math.exp(1j * p[3])


def like(p, array):
    return qml.math.convert_like(array, p)


class Custom(qml.operation.Operation):
    """A user's own gate, which keeps one of its numbers outside `data`."""

    def __init__(self, first, second, wires):
        self._hyperparameters = {"second": second}
        super().__init__(first, wires=wires)

    @staticmethod
    def compute_matrix(first, second):
        return qml.IsingYY.compute_matrix(first) @ qml.CRX.compute_matrix(second)


class Impostor(qml.RX):
    """A gate whose name is that of another."""

    def __init__(self, angle, wires):
        super().__init__(angle, wires)
        self.name = "RX"

    @staticmethod
    def compute_matrix(angle):
        return qml.RY.compute_matrix(3 * angle)

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.RY(3 * angle, wires)]


PLAIN = dict(sorted(dict(_plain_gates()).items()))
FORMS = PLAIN | {
    "Identity": (2, lambda p, w: qml.Identity(w)),
    "GlobalPhase": (1, lambda p, w: qml.GlobalPhase(p[0], wires=w)),
    "MultiRZ": (3, lambda p, w: qml.MultiRZ(p[0], w)),
    "PauliRot": (3, lambda p, w: qml.PauliRot(p[0], "XIY", w)),
    "PauliRot of I": (1, lambda p, w: qml.PauliRot(p[0], "I", w)),
    "PCPhase": (3, lambda p, w: qml.PCPhase(p[0], dim=3, wires=w)),
    "MultiControlledX": (3, lambda p, w: qml.MultiControlledX(w, [0, 1])),
    "SpecialUnitary": (1, lambda p, w: qml.SpecialUnitary(p[:3], w)),
    "Diagonal": (2, lambda p, w: qml.DiagonalQubitUnitary(qml.math.exp(1j * p[:4]), w)),
    "matrix": (2, lambda p, w: qml.QubitUnitary(like(p, U4), w)),
    "sparse matrix": (2, lambda p, w: qml.QubitUnitary(csr_matrix(U4), w)),
    "trained matrix": (1, lambda p, w: qml.QubitUnitary(unitary(p), w)),
    "controlled matrix": (2, lambda p, w: qml.ControlledQubitUnitary(unitary(p), w, [0])),
    "BlockEncode": (2, lambda p, w: qml.BlockEncode(np.array([[0.2, 0.4], [0.1, 0.3]]), w)),
    "custom": (2, lambda p, w: Custom(p[0], p[1], w)),
    "impostor": (1, lambda p, w: Impostor(p[0], w)),
    "evolve": (2, lambda p, w: qml.evolve(field(w), p[0])),
    "evolve, commuting": (2, lambda p, w: qml.evolve(commuting(w), p[0])),
    "evolve, weights": (2, lambda p, w: qml.evolve(p[0] * X(w[0]) + p[1] * field(w), p[2])),
    "evolve, Hermitian": (1, lambda p, w: qml.evolve(qml.Hermitian(U2 + U2.conj().T, w), p[0])),
    "exp, scaled": (1, lambda p, w: qml.exp(0.5 * X(w[0]), -1j * p[0])),
    "exp, weights": (1, lambda p, w: qml.exp(p[0] * X(w[0]) + p[1] * Z(w[0]), 1j)),
    "TrotterProduct": (2, lambda p, w: qml.TrotterProduct(field(w), p[0], n=2, order=2)),
    "ApproxTimeEvolution": (2, lambda p, w: qml.ApproxTimeEvolution(field(w), p[0], 2)),
    "CommutingEvolution": (2, lambda p, w: qml.CommutingEvolution(commuting(w), p[0])),
    "QDrift": (2, lambda p, w: qml.QDrift(field(w), 0.4, n=3, seed=1)),
    "root": (1, lambda p, w: qml.pow(qml.PhaseShift(p[0] + 0.1, w), 0.5)),
    "root of two wires": (2, lambda p, w: qml.pow(qml.IsingXY(p[0] + 0.1, w), -0.3)),
    "root of prod": (2, lambda p, w: (qml.RX(p[0] + 1, w[1:]) @ qml.CRY(p[1] + 1, w)) ** 0.5),
    "trained power": (2, lambda p, w: qml.pow(qml.ISWAP(w), p[0])),
    "power of zero": (1, lambda p, w: qml.pow(qml.RX(p[0], w), 0)),
    "root of SWAP": (2, lambda p, w: qml.pow(qml.SWAP(w), 0.5)),
    "prod": (2, lambda p, w: qml.prod(qml.RX(p[0], w[:1]), qml.PSWAP(p[1], w))),
    "s_prod": (1, lambda p, w: qml.s_prod(1j, qml.RX(p[0], w))),
    "sum": (1, lambda p, w: 0.6 * X(w[0]) + 0.8 * Z(w[0])),
    "change_op_basis": (2, lambda p, w: qml.change_op_basis(qml.CH(w), qml.RZ(p[0], w[1:]))),
    "Select": (2, lambda p, w: qml.Select([qml.RX(p[0], w[1:]), qml.RY(p[1], w[1:])], w[:1])),
    "SelectPauliRot": (2, lambda p, w: qml.SelectPauliRot(p[:2], w[:1], w[1], "Y")),
    "ControlledSequence": (3, lambda p, w: qml.ControlledSequence(qml.RX(p[0], w[2:]), w[:2])),
    "Reflection": (2, lambda p, w: qml.Reflection(qml.IsingXX(p[0], w), p[1])),
    "FABLE": (3, lambda p, w: qml.FABLE(0.1 * qml.math.sin(p[:4]).reshape(2, 2) + 0.2, w)),
    "PrepSelPrep": (4, lambda p, w: qml.PrepSelPrep(field(w), w[2:])),
    "loose factors": (1, lambda p, w: qml.prod(2 * X(w[0]), 0.5 * qml.RY(p[0], w))),
    "QFT": (3, lambda p, w: qml.QFT(w)),
    "GroverOperator": (3, lambda p, w: qml.GroverOperator(w)),
    "Permute": (3, lambda p, w: qml.Permute([w[2], w[0], w[1]], w)),
    "FlipSign": (2, lambda p, w: qml.FlipSign([1, 0], w)),
    "BasisEmbedding": (2, lambda p, w: qml.BasisEmbedding([1, 0], w)),
    "AngleEmbedding": (2, lambda p, w: qml.AngleEmbedding(p[:2], w, "Y")),
    "IQPEmbedding": (2, lambda p, w: qml.IQPEmbedding(p[:2], w)),
    "QAOAEmbedding": (2, lambda p, w: qml.QAOAEmbedding(p[:2], p[None, 2:5], w)),
    "BasicEntanglerLayers": (3, lambda p, w: qml.BasicEntanglerLayers(p.reshape(2, 3), w)),
    "StronglyEntangling": (2, lambda p, w: qml.StronglyEntanglingLayers(p.reshape(1, 2, 3), w)),
    "RandomLayers": (3, lambda p, w: qml.RandomLayers(p[None], w, seed=3)),
    "TwoDesign": (2, lambda p, w: qml.SimplifiedTwoDesign(p[:2], p[None, None, 2:4], w)),
    "ArbitraryUnitary": (1, lambda p, w: qml.ArbitraryUnitary(p[:3], w)),
    "TTN": (4, lambda p, w: qml.TTN(w, 2, block, 2, p.reshape(3, 2))),
    "MPS": (3, lambda p, w: qml.MPS(w, 2, block, 2, p[:4].reshape(2, 2))),
    "FermionicSingle": (3, lambda p, w: qml.FermionicSingleExcitation(p[0], w)),
    "GateFabric": (4, lambda p, w: qml.GateFabric(p[None, None, :2], w, [1, 1, 0, 0])),
}
