"""The README's picture: infidelity against CNOTs, in type that is legible at a page's width."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.aqc import Point

Methods = dict[str, list[Point]]
"""The circuits of each method, by its name."""

_INCHES = (8, 3.9)
_DOTS_PER_INCH = 200  # two for each of a page's 800 pixels
_FONT_POINTS = 12
_GAP = 0.06  # between panels, as a share of the width
_OURS = {"color": "C0", "marker": "o", "markersize": 4, "linewidth": 2.5}
_PEER_STYLES = (
    {"color": "C1", "marker": "s"},
    {"color": "C2", "marker": "^"},
    {"color": "C3", "marker": "D"},
)
_FEWEST_CNOTS = 10
_LEAST_INFIDELITY = 1e-3


def _panel(axes: Axes, title: str, methods: Methods) -> None:
    styles = (_OURS, *_PEER_STYLES)
    for (name, points), style in zip(methods.items(), styles, strict=True):
        shown = sorted(point for point in points if point.cnots and point.fidelity < 1)
        cnots = [point.cnots for point in shown]
        infidelities = [1 - point.fidelity for point in shown]
        axes.loglog(cnots, infidelities, label=name, **style)
    axes.set(title=title, xlabel="CNOTs", xlim=(_FEWEST_CNOTS, None), ylim=(_LEAST_INFIDELITY, 1.2))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def draw(panels: dict[str, Methods], path: Path) -> None:
    """Write a PNG with a panel for each title. The first method of each is ours."""
    with rc_context({"font.size": _FONT_POINTS}):
        figure = Figure(figsize=_INCHES, layout="constrained")
        row = figure.subplots(1, len(panels), sharey=True, gridspec_kw={"wspace": _GAP})
        for axes, (title, methods) in zip(row, panels.items(), strict=True):
            _panel(axes, title, methods)
        row[0].set_ylabel("error: 1 − fidelity")
        lines, names = row[0].get_legend_handles_labels()
        figure.legend(lines, names, loc="outside lower center", ncols=len(names), frameon=False)
        figure.savefig(path, dpi=_DOTS_PER_INCH)
