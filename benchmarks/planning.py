"""The planner's time and memory, and what its gauge gains."""

import math

import pl_mpsprep as mp
from benchmarks.harness import isolated, table, timed
from demos.models import disordered_heisenberg, ground_state, ising
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._mps.value import frozen
from pl_mpsprep._planning.blocks.gauge import total_loss
from pl_mpsprep._planning.blocks.layouts import Layouts
from pl_mpsprep._synthesis.target import Style


def _planning_time(uniform: bool, length: int) -> float:
    if uniform:
        mps = mp.states.haar_uniform(length, 8, correlation_length=3.3, seed=0)
    else:
        mps = mp.states.haar(length, 4, seed=0)
    return timed(lambda: mp.plan(mps))[0]


def planning() -> str:
    """Plan long chains, each in a new process."""
    rows = []
    for uniform, length in ((True, 10**5), (True, 10**6), (False, 1000), (False, 10_000)):
        seconds, peak, growth = isolated(_planning_time, uniform, length)
        state = "uniform ring, χ = 8" if uniform else "distinct sites, χ = 4"
        rows.append([state, length, seconds, round(peak), round(growth)])
    return table(["state", "sites", "time, s", "peak memory, MB", "of which above imports"], rows)


def gauge() -> str:
    """Compare -ln p in the Schmidt gauge and the optimised one, on the same blocks."""
    chains = {
        "Ising, field 1.5": ising(96, 1.5),
        "disordered Heisenberg": disordered_heisenberg(96, 0),
    }
    rows = []
    for name, chain in chains.items():
        mps = mp.MPS.from_quimb(ground_state(chain, 4)[1])
        layouts = Layouts(chain_of(frozen(mps)), frozen(mps).offsets, Style())
        for size in (8, 12):
            plan = mp.plan(mps, protocol="all_at_once", isometry="seq", block_size=size)
            before, after = (
                total_loss(layouts.layout(plan.blocks)),
                -math.log(plan.success_probability),
            )
            rows.append([name, size, before, after, before / after])
    return table(["state", "block size", "Schmidt gauge", "optimised", "ratio"], rows)
