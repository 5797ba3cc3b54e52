"""The numerics of matrix product states. The public `MPS`, in `_state`, only calls on these.

Every tensor has the axes (left, physical, right). Bond k lies to the left of site k, and bond 0
closes a ring or has dimension 1:

    bond 0 ── T[0] ── bond 1 ── T[1] ── … ── T[L-1] ── bond 0
               │                 │             │

A *cell* is the list of tensors that a state repeats: those of all its sites, or a uniform ring's
one. In the Schmidt gauge the tensors A are left-canonical, Λ_k holds the Schmidt values of bond k,
and B = Λ⁻¹AΛ is right-canonical. A sweep's *carry* is the matrix that factorising one site leaves
on a bond, and that the next site takes in.

Reading what users give:
    tensors           checked numbers, and `Tensors`, a state's numbers at one moment
    shapes            the order of a tensor's axes, and whether the bonds match
    importers         the states of other libraries
    unreadable        what was given in place of a state or an operator, and the way in
    sparse            sums of basis states, as sparse tensors
    features          arrays, images and batches of data

Fixed numbers, in numpy:
    canonical         the Schmidt gauge of an open chain
    ring              the Schmidt gauge of a ring
    sectors           a uniform ring as a sum of distinct rings
    chain             `Chain`, a state as the protocols see it
    compression       smaller bonds for an open chain, and the entry for any state
    ring_compression  smaller bonds for a ring
    evolution         gates on an open chain
    information       the mutual information of pairs of wires
    arrangement       an order of the wires that keeps correlated ones close
    swaps             a chain in another order
    simulation/       a user's circuit on an open chain, with a bound on the error of its cuts
    ground/           ground states of Hamiltonians

*Live* tensors, which keep their gradients in torch:
    alignment         a gauge without skew, in which overlaps are precise
    live              sites by wire, overlaps, and the dense vector
    pairs             the fidelities of many pairs at once
    vectors           dense vectors compressed into chains
    superposition     sums of states
    transfer          transfer maps of runs of sites
    words             expectation values of Pauli words
    bits              amplitudes of basis states, and samples of them
"""
