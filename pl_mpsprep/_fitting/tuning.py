"""The numbers that steer the search, which were chosen by trial, with their meanings.

A *share* is one of the search's whole work, unless it says otherwise. Work is counted in about
nanoseconds of one core. *Merit* is about the log of the gates that a circuit needs, so a difference
of 0.01 is one percent of them. Judge a change by `python -m benchmarks.scoreboard`, which takes
these names: `mending_share=0`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The numbers, by the file that reads them."""

    # The race

    work: float = 1e10
    """Of a search at an effort of 1."""
    long_chain: int = 400
    """The wires past which the work grows with the length."""
    amplitude_work: float = 5e7
    """The most work for each amplitude of the state, which only a few wires get down to."""
    lanes: int = 2
    """The racers that run at once, whatever the number of cores, which must not change a result."""
    fatigue: float = 0.25
    """The merit by which a racer falls back for each whole search's work that it has had."""
    doubt: float = 0.8
    """The merit by which a racer that has had no work may beat its forecast."""
    trial_share: float = 0.015
    """The work that halves that doubt."""
    horizon: float = 0.4
    """The merit by which a racer's forecast may trail the best one, and still get a free lane."""
    overtime: float = 1.1
    """The time on the clock, in whole works, until which leaders that promise a gain go on."""
    longest_overtime: float = 2.2
    """The same for the leading beam, while no beam's circuit is faithful enough."""
    least_promise: float = 0.03
    """The merit by which they must promise that."""
    last_share: float = 0.08
    """For pruning the shallowest circuit's CNOTs at the end."""
    looser_aims: tuple[float, ...] = (2, 5)
    """The factors on the aim's loss that a frontier cuts back to, between two of its searches."""
    left_out: tuple[str, ...] = ()
    """The names of the families and starts that do not run. A plan's start is "truncation"."""

    # Forecasts

    cnot_power: float = 3
    """A circuit's loss goes as its CNOTs to minus this power."""
    depth_power: float = 2
    """The same for a growing depth. A higher one would favour staircases over a long chain."""
    young_levels: int = 4
    """Up to which a beam is given the benefit of the doubt: a symmetric state may gain late."""
    young_pace: float = 1.1
    """The fall of ln(loss) that is then expected of a layer, and later the most."""
    slowing: float = 0.85
    """The factor on that pace from one level to the next."""
    surplus: float = 1.2
    """The factor by which a beam outgrows a limit on CNOTs, so that pruning has a choice."""

    # Beams

    least_gain: float = 0.02
    """The share of the loss that a move must take away to count as a gain."""
    stalls: int = 3
    """The levels in a row without a gain that end a beam."""
    layers_first: int = 4
    """Before any insertion, since a window must be wide enough before it is filled."""
    insertion_slope: float = 2.5
    """The -d ln(loss) / d ln(CNOTs) that is expected of a beam's first insertion."""
    deep_insertion_slope: float = 0.7
    """The same for the depth, which inserted bricks raise by much."""
    lap_share: float = 0.35
    """The work of its beams, below which a family starts another when one ends."""
    laps: int = 5
    """The most beams of a family, at an effort of 1."""

    # Refinements

    cutting_share: float = 0.25
    """For cutting back a revised circuit. A beam's own circuit may take twice as much."""
    first_gain: float = 0.04
    """The merit that is expected of the first revision. Later ones go by those before them."""
    real_gain: float = 0.002
    """The merit by which a revision must gain to undo the fatigue."""
    drift: float = 0.05
    """The merit by which a revision may be worse than the best, and still start the next."""
    patience: int = 24
    """The revisions in a row without a gain that end a refinement, at an effort of 1."""
    ruin: tuple[float, float] = (0.75, 0.95)
    """The shares of its CNOTs between which a ruin leaves a circuit."""

    # Cutting back

    first_price: float = 0.5
    """Of a CNOT in the first sweep of pruning, in units of the loss for each CNOT."""
    price_rise: float = 1.8
    """From one sweep to the next."""
    sweep_polish: float = 0.15
    """The share of a descent's usual steps that follow a sweep."""
    cut_polish: float = 0.6
    """The same after the loss of a layer."""
    flattening_failures: int = 3
    """The tries in a row to lose a layer, after which the depth stays."""

    # Moves

    least_lack: float = 1e-3
    """The entanglement that a layer leaves without CNOTs, as a share of its heaviest bond's."""
    mending_share: float = 0.04
    """For mending the defects of a new layer."""
    mended_gain: float = 0.05
    """The share of the loss that mending must take away, to keep that work at the next level."""
    mending_failures: int = 3
    """The sweeps in a row without a gain that end that."""
    mended_wires: tuple[float, float] = (3.5, 7)
    """The least and the most wires whose bricks are shaken together."""
    mending_kick: float = 0.5
    """The size of their random turns."""
    mending_steps: int = 300
    """The most evaluations of the descent that follows."""
    inserted_shares: tuple[float, float] = (0.2, 0.3)
    """The least and the most that an insertion adds, as shares of the CNOTs."""
    depth_weight: float = 2
    """The bricks that one more layer is worth to an insertion, where depth matters."""
    idle_depth_weight: float = 0.1
    """The same where it does not, which only breaks ties."""
    insertion_reach: int = 15
    """The most wires between those of an inserted brick, which is more than a window holds."""
    insertion_offers: int = 4
    """The places that are weighed, for each brick of the circuit."""
    insertion_spread: float = 0.3
    """Of a random factor on each place's gain, as a standard deviation of its log."""
    insertion_gap: int = 2
    """The bricks between two new ones, which would otherwise both mend the same fault."""
    pruned_stride: int = 7
    """The bricks that pruning tries at once, while as many on each side are refitted too."""
    trial_steps: int = 120
    """The most evaluations after a trial cut."""
    trial_gain: float = 2e-3
    """The least gain of one of those, in units of the price."""
    most_prices: float = 150
    """A refit wins back most of a cut's loss, so a cut is tried if that is below so many prices."""
    pruning_failures: int = 4
    """The failed cuts after which a sweep moves on."""
    cut_spread: float = 0.5
    """Of a random factor on each brick's weight, when a layer is lost."""

    # Fitting

    steps: int = 1000
    """The most evaluations of one descent."""
    descent_share: float = 0.12
    """For one descent of a large circuit, though it gets an eighth of the steps anyway."""
    least_progress: float = 5e-5
    """The share of the loss that an evaluation must gain for a descent to go on."""
    kick: float = 0.002
    """The random turn of a new brick. On a symmetric state, one that does nothing is a saddle."""


DEFAULT = Tuning()
