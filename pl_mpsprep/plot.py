"""Pictures of plans. They need matplotlib, the extra "plot"."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pl_mpsprep._circuit.description import Herald, leaves
from pl_mpsprep._interface.plan import Plan, compiler_of, request_of
from pl_mpsprep._synthesis.gates import advance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["frontier", "layout"]

_COLOURS = {"FixedPointPair": "C2", "Correction": "C1", "BlockIsometry": "C0"}


def _axes(ax: "Axes | None", plans: list[Plan]) -> "Axes":
    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise ValueError("mp.plot draws plans; make them by mp.plan or mp.frontier.")
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("mp.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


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
    listed = list(plans) if isinstance(plans, Iterable) else [plans]
    ax, points = _axes(ax, listed), []
    by_count = request_of(listed[0])[1].objective == "cnots"
    for plan in listed:
        prepared, is_exact = plan._prepared, plan.error < 1e-6
        is_estimate = is_exact and not prepared.is_compiled
        cost = prepared.estimate if is_estimate else prepared.cost
        price = cost.cnots if by_count else cost.depth
        if is_exact:
            ax.axvline(price, color="grey", ls=":", label="exact" + " (estimate)" * is_estimate)
            ax.legend(loc="lower left")
        else:
            points.append((price, plan.error**2))
    ax.plot(*np.reshape(sorted(points), (-1, 2)).T, "o-", markersize=4)
    if not points:
        ax.set_ylim(1e-6, 1)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)  # a product state costs 0
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="CNOTs" if by_count else "CNOT depth", ylabel="1 - fidelity", yscale="log")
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
    ax, compiler, width = _axes(ax, [plan]), compiler_of(plan), plan.num_wires
    times, cnots, heralds = [0] * width, [], []
    for stage in leaves(compiler.circuit.steps, stop_at_names=True):
        if isinstance(stage.operation, Herald):
            heralds.append((times[stage.wires[0]] + 0.5, stage.wires[0]))
            continue
        name = getattr(stage.operation, "name", "")
        name = name if name in _COLOURS else ""
        for control, target in compiler.joined([stage], width).cnots:
            cnots.append((advance(times, [(control, target)])[control], control, target, name))

    # CNOTs of one layer that would cover each other take lanes side by side.
    ends, stages = defaultdict[int, list[int]](list), defaultdict[str, list](list)
    for time, control, target, name in sorted(cnots, key=lambda cnot: min(cnot[1:3])):
        lanes = ends[time]
        lane = next((k for k, end in enumerate(lanes) if end < min(control, target)), len(lanes))
        lanes[lane : lane + 1] = [max(control, target)]
        stages[name].append((time, lane, control, target))

    cell = np.array(ax.bbox.size) * 72 / ax.figure.dpi / [max(times) + 1, width]  # in points
    for name, rows in stages.items():
        x = [time + 0.8 * ((lane + 0.5) / len(ends[time]) - 0.5) for time, lane, *_ in rows]
        (*_, controls, targets), colour = zip(*rows), _COLOURS.get(name, "0.2")
        ax.vlines(x, controls, targets, colour, label=name, lw=np.clip(cell[0] / 4, 0.8, 1.8))
        if min(cell) > 6:
            ax.scatter(x, controls, min(*cell / 2, 5) ** 2, colour, linewidths=0)
    if heralds:
        ax.plot(*zip(*heralds), "x", color="C3", markersize=5, label="Herald")
    cuts = request_of(plan)[0].offsets[np.cumsum([0, *plan.blocks])] - 0.5
    for low, high in zip(cuts[1::2], cuts[2::2]):
        ax.axhspan(low, high, color="0.92", linewidth=0, zorder=0)
    ax.locator_params(integer=True, min_n_ticks=1)
    if labels := plan.wires:
        ax.set_yticks(range(width)[:: 1 + width // 20], map(str, labels[:: 1 + width // 20]))
    title = f"{plan.protocol}: {len(cnots):,} CNOTs, depth {max(times):,}"
    ax.set(xlim=(0, max(times) + 1), ylim=(width - 0.5, -0.5), title=title)
    ax.set(xlabel="CNOT layer", ylabel="wire")
    if heralds or any(stages):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, ncols=2)
    return ax
