"""Timing, memory and tables."""

import gc
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

Row = dict[str, str]
"""The cells of a table's row, by their columns."""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    gc.collect()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def cpu_timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a call takes on all cores together, and its result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def median_time(make: Callable[[int], Callable[[], Any]], repeats: int = 3) -> float:
    """Time `make(seed)()` after one warm-up. Each seed is a new input, so no cache can help."""
    return statistics.median([timed(make(seed))[0] for seed in range(repeats + 1)][1:])


def peak_megabytes() -> float:
    """Return this process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (
        1 + (sys.platform == "darwin")
    )


def _with_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    before = peak_megabytes()
    return function(*arguments), peak_megabytes(), peak_megabytes() - before


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """Call in a new process. Return the result, its peak MB, and the part above its imports."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *([*map(_cell, row)] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def fill(path: Path, name: str, text: str) -> None:
    """Replace what stands between a document's two markers of that name."""
    opening, closing = f"<!-- {name} -->\n", f"<!-- end {name} -->"
    before, rest = path.read_text(encoding="utf-8").split(opening)
    path.write_text(before + opening + text + "\n" + rest[rest.index(closing) :], encoding="utf-8")


def rows_of(path: Path, name: str) -> list[Row]:
    """Return the table that `fill` put between a document's two markers of that name."""
    text = path.read_text(encoding="utf-8").split(f"<!-- {name} -->")[1]
    lines = text.split(f"<!-- end {name} -->")[0].splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(header, row, strict=True)) for row in rows]
