"""From a user's circuit to numbers with exact first derivatives, and the layer built on that.

`MPSLayer.forward`, in `layer`, takes four steps.

    check      module       the inputs, as a `Batch`
    prepare    preparation  what prepares each state, and the wires that it goes on
               loading      inputs as states, compressed and fitted
               chains       a plan's angles as an MPS
    run        routes       chooses one of the two ways below
    read out   module       `Batch.shaped`

Whole circuits, from |0…0>, run on any device:

    execution    real gates as in a QNode, or on a plain simulator their matrices
    shifts       the slopes of angles, by parameter shifts
    measuring    the outputs of one circuit, exact or from shots
    scores       what each shot gives, from its bits
    projections  measurements that must read 0
    meter        what to measure, and one tape on a device

Amplitudes go in and out of a plain state-vector simulator:

    views        an MPS as its whole vector, or as what each light cone sees of it
    cones        the gates and wires that each term sees
    factors      words taken apart, into bare Paulis and the factors that see separate cones
    patches      a cone's matrix elements, joined to the environments of a state
    runs         many states through the same gates, as a function that torch can differentiate
    pullback     the slopes of angles, by a sweep back through the gates
    readout      observables and marginals on state vectors

What a layer stores is in `module`, with these:

    casts        a state's tensors in a coarser precision
    records      what a state_dict says of the layer that it came from
    draws        shots and samples under activation checkpointing

Both ways share `devices`, and the package `_reading`. `tape` writes a layer out in place of a run.
"""
