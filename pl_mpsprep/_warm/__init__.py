"""Warm starts: circuits that are chosen by their energy.

The planner knows only fidelities. So this asks it for several layouts, refits each to the energy in
a layer, and ranks them by what their gates then give.

    start      `warm_start`: its arguments, and its error and warnings
    layouts    which layouts to ask for, and which is the best
    searches   the planner's calls that give them: fresh, or from a guess
    energy     a plan's energy above the state's, and angles that lower it
    sectors    the conserved quantities that a state has, and whether another has lost them
"""
