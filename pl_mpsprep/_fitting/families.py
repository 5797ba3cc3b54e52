"""The families of circuits that a search grows, and which move a circuit makes next.

    brickwork          the least depth at short range, though its contraction widens fastest
    short staircases   in turn with brickwork: more range, at a depth that the length does not set
    staircases         over the whole chain: any range, and the fewest CNOTs

The first two are *shallow*. Only the last takes insertions, since their bricks follow one another.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.attempt import Move
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.growth import brickwork, pairs_ahead, short_staircases, staircase
from pl_mpsprep._fitting.insertion import inserted
from pl_mpsprep._fitting.targets import Targets

_LAYERS_FIRST = 4  # since a window must be wide enough before it is filled
_LEVELS = 12  # that a beam's work is spread over
_SUCCESSORS = 16  # of one level, at most
_SHORT = 64  # wires, up to which a staircase is likelier than brickwork to be the shallowest
_SPAN = 8  # wires, of a short staircase
_ROOTS = 0, 0.3, 0.5, 0.7, 1
# The other kind of move follows a layer, or an insertion, whose -d ln(loss) / d ln(gates) is less.
_SLOPES = 2.5, 1.4
_INSERTED = 0.2, 0.3  # the least and the most that an insertion adds, as shares of the CNOTs


class Family(NamedTuple):
    """A way to grow circuits.

    Attributes:
        cnots: of each brick of a staircase over the whole chain, or 0 for a shallow family.
        share: of the search's work.
        least_depth: about the least at which it meets an aim.
        most_depth: past this, its contraction is too wide or the next family does better.
        span: the wires of its short staircases, if it has any.
    """

    cnots: int
    share: float
    least_depth: float = 0
    most_depth: float = math.inf
    span: int = 0

    @property
    def is_plain(self) -> bool:
        """Whether its staircases all have one root, which gives the narrowest window."""
        return self.cnots == 3

    def successors(self, level: int, budget: Budget, affordable: float) -> int:
        """Return how many a level makes, if the beam's whole work would pay for so many."""
        if self.span:
            return 1  # they would hardly differ
        # A defect of an early layer stays, so the family that wins most often tries harder there.
        # For the least depth it needs that work for its last layers instead.
        is_keen = self.cnots == 2 and level < _LAYERS_FIRST and budget.seeks != "depth"
        share = (2 if is_keen else 1) / _LEVELS
        return int(np.clip(share * affordable, 1, _SUCCESSORS if level > 1 else 3 + 3 * level))

    def may_insert(self, level: int, budget: Budget, *, is_stalled: bool) -> bool:
        """Tell whether a level may insert bricks. They cost depth, so then they come later."""
        first: float = _LAYERS_FIRST
        if budget.minds_depth and not self.is_plain:
            first += 2 if budget.seeks == "depth" else math.inf
        return self.cnots > 0 and (level >= first or is_stalled)

    def is_out_of_reach(self, path: list[Cost], budget: Budget) -> bool:
        """Forecast from a beam's cost at each level whether it gets too deep before its aim."""
        if budget.seeks != "depth" or self.most_depth == math.inf or len(path) < 3:
            return False
        pace = min(after.loss / before.loss for before, after in pairwise(path[-3:]))
        levels_left = len(path) * (self.most_depth / max(1, path[-1].depth) - 1)
        return path[-1].loss * pace**levels_left > budget.max_loss


class Node(NamedTuple):
    """A circuit, its family, its latest root, the kind of its next move, and its layers so far."""

    fit: Fit
    family: Family = Family(2, 0)
    root: float = 0.5
    inserts: bool = False
    layers: int = 0


Job = tuple[Node, list[Move]]


def families(targets: Targets, budget: Budget) -> list[Family]:
    """Return the families in the order of their beams. An early one may make a later one idle."""
    shares = (0.2, 0.45, 0.1) if budget.minds_depth else (0.3, 0.45, 0.2)
    whole = [Family(cnots, share, targets.width / 4) for cnots, share in zip((3, 2, 1), shares)]
    if not (budget.minds_depth or targets.closes or (budget.noise and budget.noise.idle)):
        return whole
    if targets.width <= min(_SHORT, 2 * budget.max_depth):
        return [Family(0, 0.2, most_depth=23), *whole]
    # Each of two layers of short staircases mends the other's cuts, so one is of no use.
    short = Family(0, 0.4, least_depth=2 * _SPAN + 2, most_depth=44, span=_SPAN)
    if budget.seeks == "depth":
        return [Family(0, 0.6, most_depth=short.least_depth - 1), short, *whole]
    if not short.least_depth <= budget.max_depth < math.inf:
        return [Family(0, 0.6), *whole]
    # A staircase over the whole chain takes a depth of half its length, and is the best if it fits.
    shallow = [short, Family(0, 0.2)]
    return [*whole, *shallow] if 2 * budget.max_depth > targets.width else [*shallow, *whole]


def size(cost: Cost, budget: Budget) -> float:
    """Return the log of the gates that the budget minds, with a little weight on the others."""
    sought, other = budget.price(cost)
    return math.log(sought + 1) + math.log(other + 1) / 16


def steered(parent: Node, child: Node | None, budget: Budget) -> Node:
    """Return a successor, or the parent of a failed one, with the kind of its next move."""
    if not child or child.fit.loss > 1.02 * parent.fit.loss:
        return parent._replace(inserts=not parent.inserts)
    growth = size(child.fit.cost, budget) - size(parent.fit.cost, budget)
    pace = child.fit.loss / parent.fit.loss
    is_slow = -math.log(pace) < _SLOPES[child.inserts] * growth
    if budget.seeks == "depth" and not child.inserts and child.layers > _LAYERS_FIRST:
        # A layer adds little depth, so it is seldom slow. But two more make insertion too dear.
        is_slow |= child.fit.loss * pace**2 > budget.max_loss
    return child._replace(inserts=child.inserts != is_slow)


def insertion(node: Node, budget: Budget) -> Job:
    """Return an insertion that is the larger, the further a circuit is from its aim."""
    cost = node.fit.cost
    if budget.seeks == "loss":
        share = budget.max_cnots / (cost.cnots + 1) - 0.85
    else:
        share = math.sqrt(cost.loss / budget.max_loss) - 0.9
    weight = 2 if budget.minds_depth else 0.1
    move = partial(inserted, share=np.clip(share, *_INSERTED), depth_weight=weight)
    return node._replace(inserts=True), [move]


def layer(node: Node, budget: Budget, rng: np.random.Generator, *, varies: bool) -> Job:
    """Return a family's next layer. One root keeps the contraction narrow; others add luck."""
    family, cost, count = node.family, node.fit.cost, node.layers
    node = node._replace(inserts=False, layers=count + 1)
    if family.span:
        short = partial(short_staircases, span=family.span, shift=count // 2 * family.span // 2)
        return node, [brickwork if count % 2 else short]
    if not family.cnots:
        # Later than this, a thin layer wins its level by its price, and stays as a useless one.
        is_thin = not cost.cnots or (cost.depth < 4 and varies)
        return node, [pairs_ahead if is_thin or cost.depth + 1 == budget.max_depth else brickwork]
    if varies and not family.is_plain:
        near = np.clip(0.5 + rng.integers(-1, 2) / (node.fit.bricks.width - 1), 0, 1)
        node = node._replace(root=near if budget.minds_depth else rng.choice(_ROOTS))
    closes_last = budget.seeks == "depth"  # which takes more CNOTs, in fewer layers
    return node, [partial(staircase, root=node.root, cnots=family.cnots, closes_last=closes_last)]
