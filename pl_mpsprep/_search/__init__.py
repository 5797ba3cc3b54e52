"""The policy of the search for a budget: which circuits are tried, within a counted amount of work.

    race           the loop: the racers that stand best get the next work
    racer          what the race asks of a racer
    beam           a racer that grows a circuit from nothing, a level at a time
    refinement     a racer that cuts a grown circuit back to the budget, and then revises it
    guessed        a racer that refits a user's guess, and hands it to one of those two
    families       the table of the kinds of circuit that beams grow
    aims           what a budget seeks, and so how good a circuit is or may become
    attempt        one piece of work: make moves, fit them, and perhaps cut the circuit back
    options        the user's effort, seed and guesses

The moves are in `_fitting`, and the tuned numbers in `_fitting/tuning.py`.
"""
