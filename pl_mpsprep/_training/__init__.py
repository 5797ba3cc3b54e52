"""From a user's circuit to numbers with exact first derivatives, and the layer built on that.

preparation ─► angled, cuts   the state, from tensors, a plan or angles
                  │
reading ─► gates ─┼─► exact ─► cones, windows ─► pullback ─► tiers     amplitudes
                  └─► execution ─► shots, tapes                       whole circuits
"""
