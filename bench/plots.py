"""The small pictures in docs/plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_FOLDER = Path(__file__).parents[1] / "docs" / "plots"
OURS = "cohortsmith"


def draw_runs(
    name: str, label: str, runs: Mapping[str, Sequence[float]], mark: float | None = None
) -> None:
    """A row of dots for each tool, one a run, and a line at `mark`."""
    figure = Figure(figsize=(7, 0.9 + 0.36 * len(runs)), layout="constrained")
    axes = figure.add_subplot(xlabel=label)
    for position, (tool, values) in enumerate(runs.items()):
        heights = position + np.linspace(-0.15, 0.15, len(values) + 2)[1:-1]
        axes.plot(values, heights, "o", ms=4, alpha=0.7, color="C0" if OURS in tool else "0.35")
    axes.set_yticks(range(len(runs)), list(runs))
    axes.set_ylim(len(runs) - 0.5, -0.5)
    if mark is not None:
        axes.axvline(mark, color="black", linewidth=0.8)
    axes.grid(axis="x", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    _FOLDER.mkdir(exist_ok=True)
    figure.savefig(_FOLDER / f"{name}.png", dpi=90)
