"""From a user's circuit to numbers with exact first derivatives, and the layer built on that.

`MPSLayer.forward` takes four steps.

    check      module       the inputs, as a `Batch`
    prepare    preparation  the states and their wires; chains, if gates are to become tensors
    run        any device, as in a QNode:  execution.device_values ─► measuring
               a plain simulator:          reading ─► matrices, and then
                   whole circuits:             execution.matrix_values ─► measuring
                   or amplitudes:              windows ─► cones, pullback
    read out   module       `Batch.shaped`

All routes share `gates`, `observables` and `devices`.
"""
