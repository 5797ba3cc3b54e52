"""Redraw the paper's numerical figures from its own cost model. Every depth here is an estimate."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, figure, save
from demos.models import disordered_heisenberg, ground_state
from pl_mpsprep.paper import CostModel

Table = dict[tuple[int, str], dict[int, list[float]]]
"""For each bond and quantity, the value of each instance at each length."""

ERRORS = (1e-1, 1e-2, 1e-3)


def haar_ring(length: int, bond: int, seed: int) -> mp.MPS:
    """Return the paper's uniform ensemble."""
    return mp.states.haar_uniform(length, bond, correlation_length=3.3, seed=seed)


def survey(
    make: Callable[[int, int, int], object],
    bonds: Sequence[int],
    lengths: Sequence[int],
    instances: int,
    uniform: bool = False,
) -> Table:
    """Optimise each protocol on an ensemble, and print the means."""
    table: Table = defaultdict(lambda: defaultdict(list))
    for bond, length, seed in ((b, n, k) for b in bonds for n in lengths for k in range(instances)):
        model = CostModel(make(length, bond, seed))
        whole, split = model.best_all_at_once(), model.best_split()
        row = {
            "A@O": whole.depth,
            "A@O q": whole.block_size,
            "S&C": split.depth,
            "S&C q": split.block_size,
        }
        if uniform:
            row["A@O + SeqAA"] = model.best_all_at_once("seq_aa").depth
            row["SeqAA / RenAA"] = row["A@O + SeqAA"] / model.best_all_at_once("ren_aa").depth
            row |= {f"ε = {error:g}": model.approximate(error).depth for error in ERRORS}
        for name, value in row.items():
            table[bond, name][length].append(value)
    print(" " * 22 + "".join(f"{length:>11,}" for length in lengths))
    for (bond, name), rows in table.items():
        print(f"χ = {bond}  {name:15}" + "".join(f"{np.mean(one):11,.2f}" for one in rows.values()))
    return table


def draw(axes: object, table: Table, curves: Sequence[tuple[int, str]], ylabel: str) -> None:
    """Plot means with one standard deviation."""
    for bond, name in curves:
        lengths, values = zip(*table[bond, name].items(), strict=True)
        style = "--" if name.startswith("ε") else "o-"
        axes.errorbar(
            lengths, np.mean(values, 1), np.std(values, 1), fmt=style, label=f"{name}, χ = {bond}"
        )
    axes.set(xscale="log", xlabel="sites", ylabel=ylabel)


def landscapes(output: Path) -> None:
    """Plot the depth over q, and over Q."""
    plot, (linear, tree, spans, best) = figure(4)
    sizes = range(10, 65)
    for length in (1000, 5000, 10_000):
        model = CostModel(haar_ring(length, 4, 0))
        for axes, isometry in ((linear, "seq"), (tree, "tree")):
            depths = [model.all_at_once(size, isometry) for size in sizes]
            axes.plot(
                sizes,
                depths,
                "*-",
                markevery=[int(np.argmin(depths))],
                markersize=12,
                label=f"L = {length:,}",
            )
            axes.set(
                xlabel="q",
                ylabel="estimated depth",
                title=f"A@O, {isometry}",
                ylim=(0, 3 * min(depths)),
            )
    _, size, _ = model.best_split()
    for near in (size - 2, size, size + 2):
        spans.semilogy(
            range(4, 100), [model.split(near, k) for k in range(4, 100)], label=f"q = {near}"
        )
    spans.set(xlabel="Q", ylabel="estimated depth", title="S&C, L = 10,000")
    lengths = np.geomspace(1e3, 1e5, 7).astype(int)
    best.loglog(
        lengths,
        [CostModel(haar_ring(n, 4, 0)).best_split().split_size for n in lengths],
        "o-",
        label="best Q",
    )
    best.loglog(lengths, np.sqrt(lengths / size), "k--", label=f"√(L / {size})")
    best.set(xlabel="sites", ylabel="Q")
    save(plot, output, "paper_landscapes")


def main(output: Path = OUTPUT, small: bool = False, full: bool = False) -> dict[str, Table]:
    """Redraw the paper's figures."""
    instances = 64 if full else 1 if small else 4
    bonds = (2, 4) if small else (2, 4, 8)
    print(f"Uniform Haar rings, ξ ≈ 3.3, mean of {instances}")
    rings = survey(haar_ring, bonds, 10 ** np.arange(2, 4 if small else 7), instances, uniform=True)
    plot, (axes,) = figure(1)
    draw(axes, rings, [(bond, "SeqAA / RenAA") for bond in bonds], "ratio of estimated depths")
    save(plot, output, "paper_seq_aa_against_ren_aa")
    plot, panels = figure(len(bonds) - 1)
    names = ["A@O", "S&C", "A@O + SeqAA", *(f"ε = {error:g}" for error in ERRORS)]
    for axes, bond in zip(panels, bonds[1:], strict=True):
        draw(axes, rings, [(bond, name) for name in names], "estimated depth")
    save(plot, output, "paper_exact_against_approximate")

    tables = {"rings": rings}
    ensembles = {
        "haar_chains": (lambda n, bond, k: mp.states.haar(n, bond, seed=k), (100, 300, 1000)),
        "disordered_heisenberg": (
            lambda n, bond, k: ground_state(disordered_heisenberg(n, k), bond)[1],
            (25, 50, 100, 200),
        ),
    }
    for name, (make, lengths) in ensembles.items():
        print(f"{name}, mean of {instances}")
        tables[name] = survey(make, (2, 4), (16, 24) if small else lengths, instances)
        plot, panels = figure(2)
        for axes, bond in zip(panels, (2, 4), strict=True):
            draw(axes, tables[name], [(bond, "A@O"), (bond, "S&C")], "estimated depth")
        save(plot, output, f"paper_{name}")
    landscapes(output)
    return tables


if __name__ == "__main__":
    command_line(main, full="average over the paper's 64 instances, not 4")
