"""The families of circuits that a search grows, and the moves that grow them.

    staircases         over the whole chain: any range, and the fewest CNOTs
    brickwork          the least depth at short range, though its contraction widens fastest
    deep brickwork     the same, with all its layers started together: for states after a quench
    short staircases   in turn with brickwork: more range, at a depth that the length does not set

To add a family, write a function that returns the move for its next layer, and add a row to
`FAMILIES`. Only staircases take insertions, since inserted bricks follow one another.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Cost
from pl_mpsprep._fitting.disentangling import whole_brickwork
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.growth import brickwork, pairs_ahead, short_staircases, staircase
from pl_mpsprep._fitting.insertion import inserted
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._search.aims import Aim
from pl_mpsprep._search.attempt import Move

_ROOTS = 0.5, 0, 1, 0.3, 0.7  # shares of the length, at which a staircase may start
_SHORT_CHAIN = 24  # wires, up to which staircases over the whole chain are short enough
_NEAR = 4  # times the aim's loss, within which brickwork gets there before more short staircases
_DEEP_DEPTH = 19  # of deep brickwork: seven layers, the most that are quick to contract
_DEEP_LEAST_DEPTH = 7  # below this, or on fewer wires than that, growth by layers finds as much
_DEEP_LOSS = 1e-3  # for each wire: about what deep brickwork reaches on the states that it suits


class Node(NamedTuple):
    """A circuit, with its family, its layers so far, its beam's lap, and its first root."""

    fit: Fit
    family: "Family"
    layers: int = 0
    lap: int = 0
    root: float = 0.5


class Job(NamedTuple):
    """A move, and what its circuit's node will be but for the fit."""

    node: Node
    move: Move


Layer = Callable[[Node, Aim, np.random.Generator, int], Job]
"""Returns the job of a circuit's next layer, for a place among the tries of that layer.

Place 0 makes the usual choice, and place 1 may vary it. A first layer and a revision try both.
"""


class Family(NamedTuple):
    """A way to grow circuits.

    Attributes:
        layer: gives the next layer.
        suits: tells whether the family runs at all, for some targets and an aim.
        layer_depth: what a layer adds to the depth, after the first.
        most_layers: past so many, the contraction is too wide to be worth its work.
        kept_cnots, kept_depth: about the shares that cutting back leaves, at the same loss.
        has_staircases: whether they run over the whole chain. Then its paths are long, and it
            takes insertions.
        mended_from: the layers that a circuit must have for its successors to be mended.
        blind_layers: the layers that it gets before anything is forecast from its loss.
        promise: if its first level is too dear to try on every state, about the cost of that.
    """

    name: str
    layer: Layer
    suits: Callable[[Targets, Aim], bool]
    layer_depth: float
    most_layers: int
    kept_cnots: float
    kept_depth: float
    has_staircases: bool = False
    mended_from: int = 2
    blind_layers: int = 1
    promise: Callable[[Targets, Aim], Cost] | None = None

    def cut_back(self, cost: Cost) -> Cost:
        """Return about the cost of one of its circuits, once the gates that do little are gone."""
        cnots = self.kept_cnots * cost.cnots
        return Cost(cost.loss, cnots, self.kept_depth * cost.depth, self.kept_depth * cost.idle)


def _staircase(
    node: Node, aim: Aim, rng: np.random.Generator, place: int, *, cnots: int, first_root: int
) -> Job:
    """A beam keeps its root, or nearly, and so a narrow contraction. The middle is shallowest."""
    root = node.root
    if node.layers == 0 and not aim.gains_by_shallowness:
        root = _ROOTS[(first_root + node.lap) % len(_ROOTS)]
    elif place > 0:
        one_wire = 1 / (node.fit.bricks.width - 1)
        root = np.clip(root + one_wire * rng.integers(-1, 2), 0, 1)
    # A ring's closing brick at the end takes more CNOTs, in fewer layers.
    move = partial(staircase, root=root, cnots=cnots, closes_last=aim.seeks_depth)
    if node.layers == 0:
        node = node._replace(root=root)
    return Job(node, move)


def _brickwork(node: Node, aim: Aim, rng: np.random.Generator, place: int) -> Job:
    """A thin layer, of one CNOT a brick, comes first, or fills the last unit of depth."""
    cost = node.fit.cost
    if cost.cnots == 0 or cost.depth + 1 == aim.budget.max_depth:
        return Job(node, partial(pairs_ahead, parity=place % 2))
    return Job(node, brickwork)


def _deep_brickwork(node: Node, aim: Aim, rng: np.random.Generator, place: int) -> Job:
    """Its first layers start together, and then it grows as other brickwork does."""
    if node.layers > 0:
        return _brickwork(node, aim, rng, place)
    # On |00>, one CNOT makes any state. Three make any gate.
    whole_layers = int(min(_DEEP_DEPTH, aim.budget.max_depth) - 1) // 3
    counts = [1] + [3] * whole_layers
    return Job(node, partial(whole_brickwork, counts=counts, parity=node.lap % 2))


def _deep_promise(targets: Targets, aim: Aim) -> Cost:
    depth = min(_DEEP_DEPTH, aim.budget.max_depth)
    return Cost(_DEEP_LOSS * targets.width, depth * targets.width / 2, depth)


def _short_staircases(
    node: Node, aim: Aim, rng: np.random.Generator, place: int, *, span: int, period: int
) -> Job:
    """One layer in each `period` is short staircases, and any others are brickwork.

    Each such layer has its cuts halfway between those of the one before, and so mends those.
    """
    cost = node.fit.cost
    budget = aim.budget
    rounds, phase = divmod(node.layers, period)
    is_near = aim.seeks_depth and rounds >= 2 and cost.loss < _NEAR * budget.max_loss
    has_no_room = cost.depth + span > budget.max_depth
    if phase > 0 or has_no_room or (is_near and period > 1):
        return _brickwork(node, aim, rng, place)
    return Job(node, partial(short_staircases, span=span, shift=rounds * span // 2))


def _suits_staircases(targets: Targets, aim: Aim) -> bool:
    return aim.budget.max_depth >= targets.width / 4  # even when they are cut back


def _suits_brickwork(targets: Targets, aim: Aim) -> bool:
    return aim.gains_by_shallowness or targets.closes


def _suits_deep_brickwork(targets: Targets, aim: Aim) -> bool:
    is_one_state = len(targets.chains) == 1 and np.dtype(targets.dtype).kind == "c"
    has_room = min(aim.budget.max_depth, targets.width) >= _DEEP_LEAST_DEPTH
    return aim.minds_depth and is_one_state and has_room


def _suits_short_staircases(targets: Targets, aim: Aim, *, span: int) -> bool:
    # One layer of them is of no use without the second, which mends its cuts.
    has_room = aim.budget.max_depth > 2 * span
    return aim.gains_by_shallowness and has_room and targets.width > _SHORT_CHAIN


def _short(span: int, period: int, most_layers: int) -> Family:
    return Family(
        f"short staircases on {span}",
        partial(_short_staircases, span=span, period=period),
        partial(_suits_short_staircases, span=span),
        layer_depth=(span + 2 * (period - 1)) / period,
        most_layers=most_layers,
        kept_cnots=0.8,
        kept_depth=0.95,
        blind_layers=period + 1,  # until the second staircases have mended the cuts
    )


def _staircases(cnots: int, first_root: int, kept_cnots: float, kept_depth: float) -> Family:
    return Family(
        f"staircases of {cnots}",
        partial(_staircase, cnots=cnots, first_root=first_root),
        _suits_staircases,
        layer_depth=2 * cnots,
        most_layers=8,
        kept_cnots=kept_cnots,
        kept_depth=kept_depth,
        has_staircases=True,
    )


STAIRCASES = _staircases(2, first_root=0, kept_cnots=0.78, kept_depth=0.8)
BRICKWORK = Family(
    "brickwork",
    _brickwork,
    _suits_brickwork,
    layer_depth=2,
    most_layers=11,
    kept_cnots=0.8,
    kept_depth=1,
)
FAMILIES = (
    STAIRCASES,
    _staircases(1, first_root=0, kept_cnots=0.9, kept_depth=0.85),
    _staircases(3, first_root=1, kept_cnots=0.62, kept_depth=0.7),
    BRICKWORK,
    Family(
        "deep brickwork",
        _deep_brickwork,
        _suits_deep_brickwork,
        layer_depth=2,
        most_layers=3,
        kept_cnots=0.6,
        kept_depth=1,
        mended_from=1,
        promise=_deep_promise,
    ),
    _short(span=4, period=1, most_layers=8),
    _short(span=8, period=2, most_layers=10),
)


def layer(node: Node, aim: Aim, rng: np.random.Generator, place: int) -> Job:
    """Return the job of a circuit's next layer, by its family."""
    job = node.family.layer(node, aim, rng, place)
    return Job(job.node._replace(layers=node.layers + 1), job.move)


def insertion(node: Node, aim: Aim) -> Job:
    """Return an insertion that is the larger, the further a circuit is from its aim."""
    tuning = aim.tuning
    least, most = tuning.inserted_shares
    share = min(most, max(least, aim.scale(node.fit.cost) - 1 + least / 2))
    weight = tuning.depth_weight if aim.minds_depth else tuning.idle_depth_weight
    return Job(node, partial(inserted, share=share, depth_weight=weight))
