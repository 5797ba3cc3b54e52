"""Options on a graph, with the path that a circuit is to be planned for, or is to run on.

The planner sees only positions along a path, and one typical rate. Once the CNOTs are known, the
circuit moves to the path on which those very CNOTs lose the least.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pl_mpsprep._connectivity import demand_of
from pl_mpsprep._device.placement import edge_losses, first_path, path_for
from pl_mpsprep._planning.options import Options

Cnots = Iterable[Sequence[int]]


def placed(options: Options, width: int, *, is_ring: bool = False) -> Options:
    """Return the options with a path, if they have a graph. One that they have already stays."""
    connectivity = options.connectivity
    if connectivity.graph is None or len(connectivity.path) == width:
        return options
    path = first_path(connectivity.graph, options.noise, width, is_ring=is_ring)
    return replace(options, connectivity=connectivity.along(path, options.noise))


def moved(options: Options, cnots: Cnots, order: Sequence[int]) -> Options:
    """Return placed options with the best path for some CNOTs, whose wires lie in some `order`."""
    connectivity = options.connectivity
    if connectivity.graph is None or options.edge_rates is None:
        return options
    demand = demand_of(cnots, order, len(connectivity.path))
    path = path_for(connectivity.graph, options.noise, demand, known=connectivity.path)
    return replace(options, connectivity=connectivity.along(path or connectivity.path))


def excess_loss(options: Options, cnots: Cnots, order: Sequence[int]) -> float:
    """Return what some CNOTs lose on their own edges, less what they would at the typical rate."""
    connectivity = options.connectivity
    rates = options.rates
    if connectivity.graph is None or rates is None or options.edge_rates is None:
        return 0.0
    demand = demand_of(cnots, order, len(connectivity.path))
    own_loss = demand.loss_on(connectivity.path, edge_losses(connectivity.graph, options.noise))
    typical_loss = -math.log1p(-rates.cnot) * sum(count for _, count in demand.cnots)
    return own_loss - typical_loss
