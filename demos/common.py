"""What every demo shares: its command line and where its plots go."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure

OUTPUT = Path(__file__).parent / "output"


def figure(columns: int, rows: int = 1) -> tuple[Figure, list]:
    """Return a figure and its panels, row by row."""
    result = Figure(figsize=(5 * columns, 3.8 * rows), layout="constrained")
    return result, list(result.subplots(rows, columns, squeeze=False).flat)


def save(result: Figure, folder: Path, name: str) -> None:
    """Add legends, and write a PNG."""
    for axes in result.axes:
        if axes.get_legend_handles_labels()[0] and not axes.get_legend():
            axes.legend(fontsize="small")
    folder.mkdir(parents=True, exist_ok=True)
    result.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {folder / name}.png")


def command_line(main: Callable[..., object], **flags: str) -> None:
    """Run a demo. Each of `flags` is a further switch, with its help."""
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--output", type=Path, default=OUTPUT, help="the folder for plots")
    for name, text in {"small": "run the reduced form that the tests use", **flags}.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    main(**vars(parser.parse_args()))


def minimise(layer: torch.nn.Module, steps: int, rate: float) -> list[float]:
    """Run Adam on a layer's output, and return the output before each step."""
    optimiser = torch.optim.Adam(layer.parameters(), lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = []
    for _ in range(steps):
        optimiser.zero_grad()
        value = layer()
        value.backward()
        optimiser.step()
        schedule.step()
        history.append(value.item())
    return history


def descend(layer: torch.nn.Module, steps: int) -> list[float]:
    """Run L-BFGS on a layer's exact output, and return the least value after each evaluation."""
    optimiser = torch.optim.LBFGS(
        layer.parameters(), max_iter=steps, max_eval=steps, line_search_fn="strong_wolfe"
    )
    history: list[float] = []

    def evaluate() -> torch.Tensor:
        optimiser.zero_grad()
        value = layer()
        value.backward()
        history.append(min([value.item(), *history[-1:]]))
        return value

    optimiser.step(evaluate)
    return history
