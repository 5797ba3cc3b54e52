"""Pictures of plans. They need matplotlib, the extra "plot"."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import networkx
import numpy as np

from pl_mpsprep._circuit.description import Herald, Routine, leaves
from pl_mpsprep._device.graph import Edge, Graph, Qubit, edge_of
from pl_mpsprep._device.noise import DEAD
from pl_mpsprep._interface.plan import Plan, compiler_of, qubits_in_order, request_of
from pl_mpsprep._synthesis.gates import advance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["frontier", "layout", "placement"]

_STAGE_COLOURS = {"FixedPointPair": "C2", "Correction": "C1", "BlockIsometry": "C0"}
_OTHER_CNOT_COLOUR = "0.2"  # a dark grey
_HERALD_COLOUR = "C3"
_BLOCK_COLOUR = "0.92"  # a light grey

_EXACT_BELOW = 1e-6  # a trace distance that is rounding, so the plan is drawn as exact
_EMPTY_INFIDELITY_RANGE = (1e-6, 1)  # of a logarithmic axis with no point to set its limits

_POINTS_PER_INCH = 72
_TRACKS_WIDTH = 0.8  # the share of a layer's width over which its tracks are spread
_LINE_SHARE = 0.25  # the share of a layer's width that a CNOT's line takes
_THINNEST_LINE = 0.8  # points
_THICKEST_LINE = 1.8  # points
_ROOM_FOR_DOTS = 6  # points; layers and wires must be further apart for controls to get dots
_LARGEST_DOT = 5  # points across
_MOST_WIRE_LABELS = 20  # that stay legible along the axis

_UNUSED_COLOUR = "0.8"  # a light grey
_DEAD_COLOUR = "C3"
_WIRE_COLOUR = "lightskyblue"
_THINNEST_EDGE = 1.5  # points, of an edge that has CNOTs
_THICKEST_EDGE = 5  # points, of the one with the most
_MARGIN = 0.08  # of the map, which leaves room for the outermost discs
_SHAKE = 0.1  # in edges
_QUBIT_SHARE = 0.5  # of the spacing between qubits, which each one's disc takes
_LARGEST_QUBIT = 22  # points across
_FONT_SHARE = 0.55  # of that


_Points = Mapping[Qubit, Any]
"""The (x, y) of each qubit."""


class _Cnot(NamedTuple):
    """A CNOT in its layer, counted from 1. Its `stage` is empty unless that has its own colour."""

    layer: int
    control: int
    target: int
    stage: str


class _Schedule(NamedTuple):
    """A circuit in which each CNOT runs as early as it can.

    Attributes:
        heralds: the (time, wire) of each, half a layer after the last CNOT on its wire.
        depth: the number of layers.
    """

    cnots: list[_Cnot]
    heralds: list[tuple[float, int]]
    depth: int


def _check_plans(plans: list[Plan]) -> None:
    """Raise an error unless there are plans to draw."""
    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise ValueError("mp.plot draws plans; make them by mp.plan or mp.frontier.")


def _axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("mp.plot needs matplotlib: pip install matplotlib") from error
    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes


def frontier(plans: Iterable[Plan], ax: "Axes | None" = None) -> "Axes":
    """Draw infidelity against cost, both on logarithmic axes.

    The cost is the first plan's `objective`, counted from the gates. An exact plan has no
    infidelity to draw, so it is a dotted line at its cost. That is an estimate, and is labelled
    so, if its gates have not been made.

    Args:
        plans: the result of `mp.frontier`, or any other plans.
        ax: where to draw; by default in a new figure of pyplot.

    Returns:
        The axes.

    Raises:
        ValueError: if the list is empty, or holds anything but plans.
        ImportError: if matplotlib is missing.

    >>> plans = mp.frontier(mp.MPS.from_vector([3, 0, 0, 4]), objective="cnots", effort=0.01)
    >>> mp.plot.frontier(plans).get_xlabel()
    'CNOTs'
    """
    # Anything that is not iterable is taken for a single plan.
    listed = list(plans) if isinstance(plans, Iterable) else [plans]
    _check_plans(listed)
    ax = _axes(ax)
    _, options = request_of(listed[0])
    counts_cnots = options.objective == "cnots"

    points = []
    for plan in listed:
        prepared = plan._prepared
        is_exact = plan.error < _EXACT_BELOW
        is_estimate = is_exact and not prepared.is_compiled
        cost = prepared.estimate if is_estimate else prepared.cost
        price = cost.cnots if counts_cnots else cost.depth
        if is_exact:
            label = "exact (estimate)" if is_estimate else "exact"
            ax.axvline(price, color="grey", ls=":", label=label)
            ax.legend(loc="lower left")
        else:
            infidelity = plan.error**2
            points.append((price, infidelity))

    prices, infidelities = np.reshape(sorted(points), (-1, 2)).T
    ax.plot(prices, infidelities, "o-", markersize=4)
    if not points:
        ax.set_ylim(*_EMPTY_INFIDELITY_RANGE)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)  # a product state costs 0
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="CNOTs" if counts_cnots else "CNOT depth", ylabel="1 - fidelity", yscale="log")
    return ax


def layout(plan: Plan, ax: "Axes | None" = None) -> "Axes":
    """Draw a plan's CNOTs by wire and time, each as early as it can run. This makes the gates.

    A CNOT is a line between its wires, with a dot on its control where there is room. Those of
    pairs, corrections and isometries differ in colour. Every other block is shaded, and a cross
    marks each herald.

    Args:
        plan: the circuit.
        ax: where to draw; by default in a new figure of pyplot.

    Returns:
        The axes.

    Raises:
        ValueError: if this is no plan, or it has a piece too wide for gates.
        ImportError: if matplotlib is missing.

    >>> mp.plot.layout(mp.plan(mp.states.ghz(8))).get_title()
    'sequential: 7 CNOTs, depth 4'
    """
    _check_plans([plan])
    ax = _axes(ax)
    schedule = _scheduled(plan)
    _draw_cnots(ax, schedule, plan.num_wires)
    if schedule.heralds:
        times = [time for time, _ in schedule.heralds]
        wires = [wire for _, wire in schedule.heralds]
        ax.plot(times, wires, "x", color=_HERALD_COLOUR, markersize=5, label="Herald")
    _shade_blocks(ax, plan)
    _set_ticks(ax, plan)

    title = f"{plan.protocol}: {len(schedule.cnots):,} CNOTs, depth {schedule.depth:,}"
    ax.set(xlim=(0, schedule.depth + 1), ylim=(plan.num_wires - 0.5, -0.5), title=title)
    ax.set(xlabel="CNOT layer", ylabel="wire")
    if schedule.heralds or any(cnot.stage for cnot in schedule.cnots):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, ncols=2)
    return ax


def _scheduled(plan: Plan) -> _Schedule:
    """Return the CNOTs and heralds of one pass through a plan, each as early as it can run."""
    compiler = compiler_of(plan)
    last_layers = [0] * plan.num_wires  # for each wire, that of its latest CNOT
    cnots = []
    heralds = []
    for step in leaves(compiler.circuit.steps, stop_at_names=True):
        if isinstance(step.operation, Herald):
            wire = step.wires[0]
            heralds.append((last_layers[wire] + 0.5, wire))
            continue
        stage = ""
        if isinstance(step.operation, Routine) and step.operation.name in _STAGE_COLOURS:
            stage = step.operation.name
        for control, target in compiler.joined([step], plan.num_wires).cnots:
            advance(last_layers, [(control, target)])  # in place
            cnots.append(_Cnot(last_layers[control], control, target, stage))
    return _Schedule(cnots, heralds, depth=max(last_layers))


def _positions(cnots: list[_Cnot]) -> list[tuple[_Cnot, float]]:
    """Return each CNOT with its place on the time axis, in the order of their lower wires.

    CNOTs of one layer that would cover each other take tracks side by side. Each takes the first
    track that is free from its lower wire on.
    """
    ordered = sorted(cnots, key=lambda cnot: min(cnot.control, cnot.target))
    # By layer, each track's highest wire in use.
    track_ends: dict[int, list[int]] = defaultdict(list)
    tracks = []
    for cnot in ordered:
        low, high = sorted((cnot.control, cnot.target))
        ends = track_ends[cnot.layer]
        track = next((k for k, end in enumerate(ends) if end < low), None)
        if track is None:
            track = len(ends)
            ends.append(high)
        else:
            ends[track] = high
        tracks.append(track)

    positions = []
    for cnot, track in zip(ordered, tracks):
        track_count = len(track_ends[cnot.layer])
        offset = (track + 0.5) / track_count - 0.5  # of the track's middle, between -1/2 and 1/2
        positions.append((cnot, cnot.layer + _TRACKS_WIDTH * offset))
    return positions


def _draw_cnots(ax: "Axes", schedule: _Schedule, num_wires: int) -> None:
    """Draw each CNOT as a line in its stage's colour, and if there is room a dot on its control."""
    by_stage: dict[str, list[tuple[_Cnot, float]]] = defaultdict(list)
    for cnot, time in _positions(schedule.cnots):
        by_stage[cnot.stage].append((cnot, time))

    # All lengths here are in points.
    axes_width, axes_height = np.array(ax.bbox.size) * _POINTS_PER_INCH / ax.figure.dpi
    layer_spacing = axes_width / (schedule.depth + 1)
    wire_spacing = axes_height / num_wires
    room = min(layer_spacing, wire_spacing)
    line_width = np.clip(_LINE_SHARE * layer_spacing, _THINNEST_LINE, _THICKEST_LINE)
    dot_diameter = min(room / 2, _LARGEST_DOT)

    for stage, positions in by_stage.items():
        times = [time for _, time in positions]
        controls = [cnot.control for cnot, _ in positions]
        targets = [cnot.target for cnot, _ in positions]
        colour = _STAGE_COLOURS.get(stage, _OTHER_CNOT_COLOUR)
        ax.vlines(times, controls, targets, colour, label=stage, lw=line_width)
        if room > _ROOM_FOR_DOTS:
            ax.scatter(times, controls, dot_diameter**2, colour, linewidths=0)


def _shade_blocks(ax: "Axes", plan: Plan) -> None:
    """Shade the wires of the second block, the fourth, and so on."""
    tensors, _ = request_of(plan)
    sites_before_cuts = np.cumsum([0, *plan.blocks])
    edges = tensors.offsets[sites_before_cuts] - 0.5  # halfway between two wires
    for low, high in zip(edges[1::2], edges[2::2]):
        ax.axhspan(low, high, color=_BLOCK_COLOUR, linewidth=0, zorder=0)


def _set_ticks(ax: "Axes", plan: Plan) -> None:
    """Tick only whole layers and wires, and name the wires by the plan's labels if it has any."""
    ax.locator_params(integer=True, min_n_ticks=1)
    if plan.wires:
        stride = 1 + plan.num_wires // _MOST_WIRE_LABELS
        names = [str(label) for label in plan.wires[::stride]]
        ax.set_yticks(range(0, plan.num_wires, stride), names)


def placement(plan: Plan, ax: "Axes | None" = None, *, positions: _Points | None = None) -> "Axes":
    """Draw a plan's wires on the map of its device. This makes the gates.

    A qubit that holds a wire bears that wire's label. An edge is the thicker the more CNOTs it has,
    and is dotted if the noise calls it dead.

    Args:
        plan: one that was made for a graph.
        ax: where to draw; by default in a new figure of pyplot.
        positions: the (x, y) of each qubit; by default they follow the distances on the graph.

    Returns:
        The axes.

    Raises:
        ValueError: if this is no plan on a graph, or `positions` lacks a qubit.
        ImportError: if matplotlib is missing.

    >>> chosen = mp.plan(mp.states.ghz(3), connectivity=[(0, 1), (1, 2), (1, 3)])
    >>> mp.plot.placement(chosen).get_title()
    '3 wires on 4 qubits, 2 CNOTs'
    """
    _check_plans([plan])
    _, options = request_of(plan)
    graph = options.connectivity.graph
    if graph is None:
        raise ValueError(
            "This plan has no placement. Make it with a graph as connectivity=, or with a noise "
            "that has a rate for each edge."
        )
    dead_edges = []
    for edge, rate in (options.edge_rates or {}).items():
        if rate == DEAD and set(edge) <= set(graph.qubits):
            dead_edges.append(edge)
    points = _points(graph, dead_edges, positions)
    qubits = qubits_in_order(plan)
    cnots = _scheduled(plan).cnots
    counts = Counter(edge_of(qubits[cnot.control], qubits[cnot.target]) for cnot in cnots)

    ax = _axes(ax)
    _draw_edges(ax, points, graph.edges, color=_UNUSED_COLOUR, lw=1)
    _draw_edges(ax, points, dead_edges, color=_DEAD_COLOUR, lw=1.5, ls=":")
    for edge, count in counts.items():
        width = np.interp(count, [0, max(counts.values())], [_THINNEST_EDGE, _THICKEST_EDGE])
        _draw_edges(ax, points, [edge], color=_OTHER_CNOT_COLOUR, lw=width)
    _draw_qubits(ax, points, dict(zip(qubits, plan.wires or range(plan.num_wires))))
    title = f"{plan.num_wires:,} wires on {len(points):,} qubits, {len(cnots):,} CNOTs"
    ax.set(title=title, aspect="equal")
    ax.margins(_MARGIN)
    ax.set_axis_off()
    return ax


def _spread_out(qubits: Iterable[Qubit], edges: list[Edge]) -> _Points:
    """Return points whose distances are close to those along the edges."""
    whole = networkx.Graph(edges)
    whole.add_nodes_from(qubits)
    distances = networkx.floyd_warshall_numpy(whole)
    distances[np.isinf(distances)] = np.sqrt(len(whole))  # between parts that no edge joins
    by_qubit = {qubit: dict(zip(whole, row)) for qubit, row in zip(whole, distances)}

    # From a circle, a lattice ends up twisted. So this starts from the two main axes of the
    # distances, with a shake that parts qubits which those cannot tell apart.
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, weights, _ = np.linalg.svd(centred / 2)
    start = np.random.default_rng(0).normal(0, _SHAKE, (len(whole), 2))
    start += axes[:, :2] * np.sqrt(weights[:2])
    return networkx.kamada_kawai_layout(whole, by_qubit, pos=dict(zip(whole, start)))


def _points(graph: Graph, dead_edges: list[Edge], given: _Points | None) -> _Points:
    """Return where to draw each qubit."""
    if given is None:
        given = _spread_out(graph.qubits, [*graph.edges, *dead_edges])
    missing = [qubit for qubit in graph.qubits if qubit not in given]
    if missing:
        raise ValueError(f"positions must map each qubit to its (x, y), and lacks {missing[0]!r}.")
    return {qubit: given[qubit] for qubit in graph.qubits}


def _draw_edges(ax: "Axes", points: _Points, edges: Iterable[Edge], **style: Any) -> None:
    """Draw a line for each edge, beneath the qubits."""
    for first, second in edges:
        ax.plot(*np.transpose([points[first], points[second]]), zorder=1, **style)


def _draw_qubits(ax: "Axes", points: _Points, wires: dict[Qubit, Any]) -> None:
    """Draw a dot for each qubit, and a disc with its label for each of those that hold `wires`."""
    room = min(ax.bbox.size) * _POINTS_PER_INCH / ax.figure.dpi / np.sqrt(len(points))
    diameter = min(_QUBIT_SHARE * room, _LARGEST_QUBIT)
    xs, ys = np.transpose(list(points.values()))
    ax.scatter(xs, ys, (diameter / 3) ** 2, _UNUSED_COLOUR, zorder=2)
    xs, ys = np.transpose([points[qubit] for qubit in wires])
    ax.scatter(xs, ys, diameter**2, _WIRE_COLOUR, zorder=3)
    for x, y, label in zip(xs, ys, wires.values()):
        ax.text(x, y, str(label), size=_FONT_SHARE * diameter, ha="center", va="center_baseline")
