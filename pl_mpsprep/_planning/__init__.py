"""Families of circuits offer candidates, and one place chooses among them.

    exact        the sequential circuit, and the paper's protocols from `blocks`
    truncated    those same circuits, on compressed states
    fitted       circuits fitted to the whole state by `_fitting`
    choice       asks the families that the options allow, and picks by the budget

`options` holds the request, `candidate` an offer, and `piece_costs` the price of one isometry.
`problem` is a state as a search takes it, in an order of the wires that `ordering` may choose.
`guesses` checks a user's own circuits against the connectivity, and places them on a graph.
`encoding` fits a whole data set on one layout.
"""
