"""From a user's circuit to numbers with exact first derivatives, and the layer built on that.

layer ─► preparation ─► angled, chains                        the state, and its wires
  │
  ├─► execution.device_values ─► measuring                    any device, as in a QNode
  │
  └─► reading ─► matrices ─┬─► execution.matrix_values        plain simulators: whole circuits,
                           └─► exact ─► cones, windows ─► pullback             or amplitudes
"""
