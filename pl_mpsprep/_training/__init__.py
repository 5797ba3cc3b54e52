"""From a user's circuit to numbers with exact first derivatives, and the layer built on that.

reading ─► gates ─┬─► exact ─► cones, windows ─► pullback ─► tiers     amplitudes
                  └─► execution ─► tapes                              whole circuits
"""
