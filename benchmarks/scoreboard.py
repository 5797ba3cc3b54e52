"""The search as a whole: every case with several seeds, against the recorded figures of 0.4.

    python -m benchmarks.scoreboard [NAME=VALUE ...] [--seeds N] [--cases WORD ...] [--trace]

Each NAME=VALUE sets a number of `pl_mpsprep/_fitting/tuning.py`, as in `mending_share=0`.
"""

import argparse
import ast
import json
import logging
import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.cases import CASES, Run
from benchmarks.harness import table
from pl_mpsprep._fitting.tuning import DEFAULT, Tuning
from pl_mpsprep._search.families import FAMILIES

SEEDS = 5
_WARM_UP = Tuning(work=1e7)  # enough to compile or load the kernels
_NEW_KINDS = "quench", "ladder"  # of states, on which 0.4 is so poor that they sway the mean
_RECORD = Path(__file__).with_name("scoreboard-0.4.json")

Runs = dict[str, list[Run]]
"""The runs of each case, by seed."""


def recorded() -> Runs:
    """Return what version 0.4 gave, with five seeds in place of its fixed one."""
    record = json.loads(_RECORD.read_text("utf-8"))
    return {name: [Run(*run) for run in runs] for name, runs in record.items()}


def measured(names: Iterable[str], seeds: Iterable[int], tuning: Tuning = DEFAULT) -> Runs:
    """Run some cases."""
    runs: Runs = {}
    for name in names:
        logging.disable(logging.DEBUG)
        CASES[name].run(0, _WARM_UP)
        logging.disable(logging.NOTSET)
        logging.getLogger(__name__).info("%s", name)
        runs[name] = [CASES[name].run(seed, tuning) for seed in seeds]
        logging.getLogger(__name__).info("    %s", ";  ".join(map(str, runs[name])))
    return runs


def mean_ratio(runs: Runs, others: Runs) -> tuple[float, float]:
    """Return the geometric mean of cost over the others', and its standard error from the seeds.

    One seed shows no spread, so it is then taken to have that of the others.
    """
    differences = []
    variance = 0.0
    for name, own in runs.items():
        logs = [math.log(run.cost) for run in own]
        other_logs = [math.log(run.cost) for run in others[name]]
        differences.append(statistics.fmean(logs) - statistics.fmean(other_logs))
        variance += statistics.variance(logs if len(logs) > 1 else other_logs) / len(logs)
        variance += statistics.variance(other_logs) / len(other_logs)
    ratio = math.exp(statistics.fmean(differences))
    return ratio, ratio * math.sqrt(variance) / len(runs)


def _median(runs: Sequence[Run], field: str) -> float:
    return statistics.median(getattr(run, field) for run in runs)


def report(runs: Runs) -> str:
    """Return the table of cases, and the means over them."""
    before = recorded()
    rows = []
    for name, own in runs.items():
        median = _median(own, "cost")
        worst = max(run.cost for run in own)
        gates = f"{_median(own, 'cnots'):,.0f} / {_median(own, 'depth'):.0f}"
        ratios = f"{worst / median:.2f}", f"{median / _median(before[name], 'cost'):.2f}"
        rows.append([name, _median(own, "infidelity"), gates, median, worst, *ratios])
        rows[-1].append(_median(own, "seconds"))
    header = ["case", "infidelity", "CNOTs / depth", "median cost", "worst cost"]
    lines = [table([*header, "worst / median", "median / 0.4's", "s"], rows), ""]
    usual = {name: own for name, own in runs.items() if not name.startswith(_NEW_KINDS)}
    parts = {"With all cases": runs, "Without the quenches and the ladder": usual}
    for title, part in parts.items():
        if part:
            ratio, error = mean_ratio(part, before)
            lines.append(
                f"{title}, the geometric mean of cost over 0.4's is {ratio:.3f} ± {error:.3f}."
            )
    return "\n".join(lines)


def scoreboard() -> str:
    """Run every case with every seed."""
    return report(measured(CASES, range(SEEDS)))


def main() -> None:
    """Run what the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", metavar="NAME=VALUE")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many")
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of their names")
    parser.add_argument("--trace", action="store_true", help="log every turn of the race")
    given = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger(__name__).setLevel(logging.INFO)
    if given.trace:
        logging.getLogger("pl_mpsprep").setLevel(logging.DEBUG)
    changes = dict(change.split("=") for change in given.changes)
    tuning = Tuning(**{name: ast.literal_eval(value) for name, value in changes.items()})
    starts = [family.name for family in FAMILIES] + ["truncation"]
    for name in tuning.left_out:
        if name not in starts:
            parser.error(f"left_out names {name!r}, which is none of {starts}")
    for word in given.cases:
        if not any(word in name for name in CASES):
            parser.error(f"no case has {word!r} in its name; NAME=VALUE goes before --cases")
    names = [name for name in CASES if any(word in name for word in given.cases)]
    print(report(measured(names, range(given.seeds), tuning)))


if __name__ == "__main__":
    main()
