"""Matrix product states: the value type, importers, canonical forms and transfer maps.

Every tensor has the axes (left, physical, right). Bond k lies to the left of site k, and bond 0
closes a ring or has dimension 1:

    bond 0 ── T[0] ── bond 1 ── T[1] ── … ── T[L-1] ── bond 0
               │                 │             │

In the Schmidt gauge the tensors A are left-canonical, Λ_k holds the Schmidt values of bond k, and
B = Λ⁻¹AΛ is right-canonical.
"""
