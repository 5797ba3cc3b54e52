"""Dense linear algebra shared by every layer. The first wire is always the most significant."""

import threading
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg.lapack import zgeqrf, zungqr
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Controls = tuple[tuple[Any, int], ...]
"""Wires, each with the value under which a gate acts."""

PAULIS: Array = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)
"""I, X, Y and Z."""

TO_PAULIS: Array = PAULIS.swapaxes(1, 2).reshape(4, 4) / 2
"""Takes a flattened 2 × 2 matrix M to tr(P M) / 2 for each of `PAULIS`."""

HADAMARD: Array = np.array([[1, 1], [1, -1]], dtype=complex) / np.sqrt(2)

_LAPACK_BLOCK = 64  # columns; with this much workspace LAPACK takes its quick, blocked route
_DIAGONAL_TOLERANCE = 1e-12  # a projector this close to a diagonal of 0 and 1 is taken for that
_EIGENVALUE_ROUNDING = 1e-14  # an eigenvalue below this share of the largest is taken for zero


def qubits(dimension: int) -> int:
    """Return ceil(log2 dimension), the wires that hold that many levels."""
    return (int(dimension) - 1).bit_length()


def dagger(matrix: Array) -> Array:
    """Return the conjugate transpose of a matrix, or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


def padded(array: Array, shape: Sequence[int]) -> Array:
    """Return `array` in the leading corner of zeros of the given shape."""
    if array.shape == tuple(shape):
        return array
    result = np.zeros(shape, dtype=array.dtype)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def widened(gate: Array, width: int) -> Array:
    """Return a gate with idle wires after its own, to make up `width`."""
    if len(gate) == 2**width:
        return gate
    idle_levels = 2**width // len(gate)
    return np.kron(gate, np.eye(idle_levels))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD (U, S, W†), through the slower LAPACK driver if the fast one fails."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def polar(matrix: Array) -> Array:
    """Return the partial isometry U W† of a matrix U S W†."""
    left, _, right = svd(matrix)
    return left @ right


def orthonormalised(columns: Array) -> Array:
    """Return Gram-Schmidt of the columns, so that no column is moved by a later one."""
    basis, triangle = np.linalg.qr(columns)
    # QR leaves each column's phase open. Gram-Schmidt has a positive diagonal in its triangle.
    phases = np.exp(1j * np.angle(triangle.diagonal()))
    return basis * phases


def completed(isometry: Array) -> Array:
    """Return a unitary whose first columns are the given isometry."""
    rows, rank = isometry.shape
    if rank == rows:
        return isometry
    # The Householder reflections of a QR multiply to a unitary, whose last columns are the rest.
    reflectors, scales, _, _ = zgeqrf(isometry, lwork=_LAPACK_BLOCK * rank)
    basis, _, _ = zungqr(padded(reflectors, (rows, rows)), scales, lwork=_LAPACK_BLOCK * rows)
    return np.hstack([isometry, basis[:, rank:]])


def support(partial_isometry: Array) -> Array:
    """Return orthonormal columns that span the inputs which a partial isometry keeps.

    They are basis states if those will do.
    """
    projector = dagger(partial_isometry) @ partial_isometry
    kept = projector.diagonal().real > 0.5
    if np.abs(projector - np.diag(kept)).max() < _DIAGONAL_TOLERANCE:
        return np.eye(len(kept), dtype=complex)[:, kept]
    values, vectors = np.linalg.eigh(projector)
    return vectors[:, values > 0.5]  # each eigenvalue is 0 or 1


def spread(rows: Array, wires: Sequence[int], width: int) -> Array:
    """Put rows indexed by `wires` into a register of `width` wires, the others in |0>.

    The result has 2^width rows. If fewer rows are given than the wires hold, the rest are zero.
    """
    places = np.zeros(1, dtype=int)  # in the register, of each basis state of the wires so far
    for wire in wires:
        place_value = 2 ** (width - 1 - wire)
        places = np.add.outer(places, [0, place_value]).ravel()
    result = np.zeros((2**width, *rows.shape[1:]), dtype=complex)
    result[places[: len(rows)]] = rows
    return result


def wires_first(states: Array, wires: Sequence[int], controls: Controls = ()) -> Array:
    """Return the amplitudes where the controls hold, with an axis for each other wire.

    `states` has the axes (amplitude, column), and the result shares its memory. The axes of
    `wires` come first, then the remaining wires', and that of the columns last.
    """
    width = qubits(len(states))
    control_wires = [wire for wire, _ in controls]
    control_values = tuple(value for _, value in controls)
    leading = [*control_wires, *wires]
    trailing = [axis for axis in range(width + 1) if axis not in leading]
    tensor = states.reshape((2,) * width + (-1,)).transpose(leading + trailing)
    return tensor[control_values]


def apply_on(gate: Array, wires: Sequence[int], states: Array, controls: Controls = ()) -> Array:
    """Apply a matrix on some wires to each column of `states`, where the controls hold."""
    result = np.array(states, np.result_type(gate, states), order="C")
    # `rows` shares the memory of `result`, so the assignment below changes that.
    rows = wires_first(result, wires, controls)
    rows[...] = (gate @ rows.reshape(len(gate), -1)).reshape(rows.shape)
    return result


def per_axis(matrix: Any, tensor: Any) -> Any:
    """Apply one square matrix along every axis of a flattened numpy or torch tensor."""
    size = len(matrix)
    axes = round(np.log(len(tensor)) / np.log(size))
    for _ in range(axes):
        # This acts on the first axis and moves it to the end, so in the end all are back in place.
        tensor = tensor.reshape(size, -1).T @ matrix.T
    return tensor.reshape(-1)


def pauli_coefficients(matrix: Any, to_paulis: Any = TO_PAULIS) -> Any:
    """Return tr(P matrix) / 2^n for each Pauli word P, in base 4 with the digits I, X, Y, Z.

    For a torch matrix, pass `TO_PAULIS` as a torch tensor too.
    """
    return per_axis(to_paulis, by_qubit(matrix))


@cache
def pauli_word(index: int, width: int) -> str:
    """Return the letters of an entry of `pauli_coefficients`."""
    letters = []
    rest = int(index)
    for _ in range(width):
        rest, digit = divmod(rest, 4)
        letters.append("IXYZ"[digit])
    return "".join(reversed(letters))


def by_qubit(matrix: Any) -> Any:
    """Flatten an operator so that each qubit's row and column bits stand together."""
    width = qubits(len(matrix))
    interleaved = []
    for qubit in range(width):
        interleaved += [qubit, width + qubit]  # the axes of its row bit and its column bit
    # Reordering by an array of places works alike in numpy and in torch.
    places = np.arange(4**width).reshape((2,) * (2 * width))
    return matrix.reshape(-1)[places.transpose(interleaved).ravel()]


def complex_normal(shape: Sequence[int], rng: np.random.Generator) -> Array:
    """Draw an array whose real and imaginary parts are independent and standard normal."""
    return rng.normal(size=(*shape, 2)) @ np.array([1, 1j])


def haar_isometry(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """Draw an isometry from the Haar measure."""
    return orthonormalised(complex_normal((rows, columns), rng))


class _OneThread:
    """BLAS has one limit for the process, so the first to come sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0  # the `with` blocks that are open, in all threads

    @cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = self._pools.select(user_api="blas").limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_thread(*, unless: bool = False) -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: faster on small matrices, and the same bits in every worker."""
    return nullcontext() if unless else _ONE_THREAD


def kron_all(factors: Iterable[Array]) -> Array:
    """Return the Kronecker product of any number of matrices."""
    return reduce(np.kron, factors, np.eye(1, dtype=complex))


def joined(left: Any, right: Any) -> Any:
    """Return two neighbouring (left, physical, right) tensors as one, in numpy or in torch."""
    product = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    return product.reshape(len(left), -1, right.shape[2])


def square_root(positive: Array) -> Array:
    """Return the positive root of a Hermitian matrix, with eigenvalues lost in rounding as zero."""
    values, vectors = np.linalg.eigh(positive)
    is_resolved = values > _EIGENVALUE_ROUNDING * values[-1]
    roots = np.sqrt(np.where(is_resolved, values, 0))
    return (vectors * roots) @ dagger(vectors)


def ordered_product(matrices: Sequence[Any], order: Array) -> Any:
    """Return the product of matrices[k] for k in `order`, from left to right.

    Each round multiplies the factors in pairs, and each distinct pair only once. So a product that
    repeats itself takes a time that is logarithmic in its length.
    """
    while len(order) > 1:
        base = len(matrices)
        pair_codes = order[:-1:2] * base + order[1::2]  # two digits in base `base`
        distinct_codes, next_order = np.unique(pair_codes, return_inverse=True)
        products = []
        for code in distinct_codes:
            first, second = divmod(code, base)
            products.append(matrices[first] @ matrices[second])
        if len(order) % 2 == 1:  # the last factor has no partner
            next_order = np.append(next_order, len(products))
            products.append(matrices[order[-1]])
        matrices = products
        order = next_order
    return matrices[order[0]]
