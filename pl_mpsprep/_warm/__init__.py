"""Warm starts: circuits that are chosen by their energy.

The planner knows only fidelities. So this asks it for several layouts, refits each to the energy in
a layer, and ranks them by what their gates then give.

    start      `warm_start`: its arguments, and its error and warnings
    layouts    which layouts to ask for, and which is the best
    revision   a layout, grown or pruned to other limits
    energy     a plan's energy above the state's, and angles that lower it
    sectors    the conserved quantities that a state has, and whether another has lost them
"""
