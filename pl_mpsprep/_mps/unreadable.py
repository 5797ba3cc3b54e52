"""The one place that says what was given for a state or an operator, and names the way in.

Other libraries' objects are known by the package and the name of a class, so none is imported.
"""

from typing import NamedTuple


class _WayIn(NamedTuple):
    """Advice for the objects of some classes of a package, or of all if none is named."""

    package: str
    classes: tuple[str, ...]
    advice: str


_CIRCUIT = "That is a circuit, and no state."
_OPERATOR = "That is an operator; MPS.ground_state finds the lowest state of a Hamiltonian."
_MIXED = "That is a mixed state, and a circuit prepares only pure ones."
_READABLE_CIRCUIT = f"{_CIRCUIT} MPS.from_circuit gives the state that it prepares."
_PATH = (
    "No path is opened here: load the file first, as by np.load, and pass a vector to "
    "MPS.from_vector. Plan.load opens a saved plan, and qchem.ground_state an FCIDUMP file."
)
_BLOCK2 = (
    "Convert block2's MPS by MPSTools.from_block2, of pyblock3.block2.io, and pass the result. If "
    "the driver was given reorder=, its orbitals stay in that order."
)
_FUNCTION = (
    "If that is a circuit, MPS.from_circuit gives its state. For a function's values use "
    "pl_mpsprep.data.from_function."
)
_MOLECULE = "Give a molecule to pl_mpsprep.qchem.ground_state."
_MATRIX = "Wrap a matrix in qml.Hermitian or qml.SparseHamiltonian."

# In both tables, the first row that fits an object counts.
_TO_A_STATE = (
    _WayIn("builtins", ("str", "bytes"), f"For bit strings use MPS.from_amplitudes. {_PATH}"),
    _WayIn("pathlib", (), _PATH),
    _WayIn("_io", (), _PATH),
    _WayIn("builtins", ("dict",), "For basis states and their amplitudes use MPS.from_amplitudes."),
    _WayIn("builtins", ("set", "frozenset"), "A set has no order; give a list."),
    _WayIn("builtins", ("function", "method"), _FUNCTION),
    _WayIn("functools", ("partial",), _FUNCTION),
    _WayIn("scipy", ("_spbase",), "For a sparse vector use MPS.from_vector."),
    _WayIn("pennylane", ("QNode", "QuantumScript"), _READABLE_CIRCUIT),
    _WayIn("pennylane", ("Operator", "Operator2"), f"{_OPERATOR} For gates use MPS.from_circuit."),
    _WayIn("qiskit", ("Statevector",), "Read it by MPS.from_vector."),
    _WayIn("qiskit", ("DensityMatrix",), f"{_MIXED} If it is pure, pass its to_statevector()."),
    _WayIn("qiskit", ("QuantumCircuit",), _READABLE_CIRCUIT),
    _WayIn("qiskit", ("Instruction",), "Append it to a QuantumCircuit, for MPS.from_circuit."),
    _WayIn("qiskit", ("StabilizerState",), "Give MPS.from_circuit its clifford.to_circuit()."),
    _WayIn("qiskit", ("SparsePauliOp",), _OPERATOR),
    _WayIn("qiskit", (), "Of Qiskit's, a Statevector is read, and Aer's pair by MPS.from_aer."),
    _WayIn("qiskit_addon_aqc_tensor", ("QiskitAerMPS",), "Read it by MPS.from_aer."),
    _WayIn("cirq", ("AbstractCircuit",), f"{_CIRCUIT} Give MPS.from_vector its final state."),
    _WayIn("openfermion", (), _OPERATOR),
    _WayIn("qutip", ("Qobj",), "Pass the full() of a ket of qubits to MPS.from_vector."),
    _WayIn("quimb", ("Circuit", "CircuitBase"), f"{_CIRCUIT} Pass its psi, best a CircuitMPS's."),
    _WayIn(
        "quimb",
        (),
        "A quimb MatrixProductState is read by MPS.from_quimb, and a ket by MPS.from_vector.",
    ),
    _WayIn(
        "tenpy",
        ("PurificationMPS",),
        f"{_MIXED} To prepare its purification, give MPS the tensors with each ancilla's leg q "
        "merged into the physical leg p.",
    ),
    _WayIn("tenpy", (), "A TeNPy MPS is read by MPS.from_tenpy, and an Array as its to_ndarray()."),
    _WayIn("pyblock3", (), "A pyblock3 MPS is read by MPS.from_pyblock3."),
    _WayIn("block2", (), _BLOCK2),
    _WayIn("pyblock2", (), _BLOCK2),
    _WayIn(
        "pyscf",
        (),
        "Read PySCF's CI matrix by pl_mpsprep.qchem.from_ci(ci, n_orbitals, n_electrons), or give "
        "a mean field to pl_mpsprep.qchem.ground_state.",
    ),
)
_TO_AN_OPERATOR = (
    _WayIn("pyscf", (), _MOLECULE),
    _WayIn("numpy", ("ndarray",), _MATRIX),
    _WayIn("scipy", ("_spbase",), _MATRIX),
    _WayIn("torch", ("Tensor",), _MATRIX),
    _WayIn("builtins", ("list", "tuple"), "Add terms up by qml.sum, or weight them by qml.dot."),
    _WayIn("builtins", ("str",), "For an FCIDUMP file use pl_mpsprep.qchem.ground_state."),
    _WayIn("pathlib", (), "For an FCIDUMP file use pl_mpsprep.qchem.ground_state."),
    _WayIn("pennylane", ("Molecule",), _MOLECULE),
    _WayIn("pennylane", ("MeasurementProcess",), "Pass the observable that it measures."),
    _WayIn("pennylane", ("BoseWord", "BoseSentence"), "It is bosonic; use qml.binary_mapping."),
    _WayIn("qiskit", ("Pauli", "PauliList"), "Pass SparsePauliOp(operator)."),
    _WayIn("qiskit", ("Operator",), "Pass SparsePauliOp.from_operator(operator)."),
    _WayIn("qiskit", ("SparseObservable",), "Convert it by SparsePauliOp.from_sparse_observable."),
    _WayIn("qiskit_nature", (), "Map it to qubits first, as by JordanWignerMapper().map."),
    _WayIn("openfermion", (), "Map it to qubits first, as by openfermion.jordan_wigner."),
    _WayIn("cirq", ("PauliSum", "PauliString"), f"{_MATRIX} Its matrix() gives one."),
    _WayIn("tenpy", (), "Run TeNPy's own DMRG, and read the state by MPS.from_tenpy."),
    _WayIn("quimb", (), "Run quimb's own DMRG, and read the state by MPS.from_quimb."),
)


def comes_from(value: object, package: str, *classes: str) -> bool:
    """Tell whether the object's class, or a base of it, is defined in a package.

    If `classes` are given, it must also have one of those names.
    """
    for cls in type(value).__mro__:
        module = cls.__module__ or ""  # Qiskit's singleton gates have none
        top_module, _, _ = module.partition(".")
        if top_module == package and (not classes or cls.__name__ in classes):
            return True
    return False


def type_name(value: object) -> str:
    """Return the name of an object's class with its package, as "qiskit's QuantumCircuit"."""
    module = type(value).__module__ or ""
    package, _, _ = module.partition(".")
    if package in ("", "builtins", "__main__"):
        return type(value).__name__
    return f"{package}'s {type(value).__name__}"


def _advice(value: object, ways: tuple[_WayIn, ...]) -> str:
    """Return the advice of the first row that fits an object, or "" if none does."""
    for way in ways:
        if comes_from(value, way.package, *way.classes):
            return way.advice
    return ""


def has_another_way_in(value: object) -> bool:
    """Tell whether an object is known to be no list of tensors, though it may be iterable."""
    return bool(_advice(value, _TO_A_STATE))


def not_a_state(expectation: str, value: object, otherwise: str = "") -> ValueError:
    """Return the error for an object that cannot be read as a state.

    `expectation` opens the message, and `otherwise` is the advice if the object's kind has none.
    """
    advice = _advice(value, _TO_A_STATE) or otherwise
    return ValueError(f"{expectation}; got {type_name(value)}. {advice}".rstrip())


def refuse_circuit(name: str, value: object) -> None:
    """Raise ValueError if a circuit, or a list of gates, was given where numbers belong."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    is_pennylane = comes_from(value, "pennylane", "QNode", "QuantumScript", "Operator", "Operator2")
    if is_pennylane or comes_from(value, "qiskit", "QuantumCircuit"):
        raise not_a_state(f"{name} must be an array of numbers", value)


def not_an_operator(name: str, value: object) -> ValueError:
    """Return the error for the argument `name`, which cannot be read as an operator on qubits."""
    advice = _advice(value, _TO_AN_OPERATOR)
    return ValueError(
        f"{name} must be a PennyLane operator, such as qml.X(0) @ qml.X(1) + qml.Z(0), Qiskit's "
        f"SparsePauliOp or OpenFermion's QubitOperator; got {type_name(value)}. {advice}".rstrip()
    )
