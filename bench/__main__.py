"""Every module here that defines `run(runs)` or `run(runs, mode)` is a part.

It declares `RUNS`, `QUICK_RUNS` (0 leaves it out of the quick mode) and perhaps `NEEDS_BASELINES`.
"""

import inspect
import os
import re
import time
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from bench.hardware import describe_hardware
from bench.mode import Mode

_NAMES = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if re.search(r"^def run\(", path.read_text(), re.MULTILINE)
]
Part = StrEnum("Part", _NAMES)  # type: ignore[misc]


def _run_part(name: str, runs: int | None, *, named: bool, quick: bool, baselines: bool) -> None:
    part = import_module(f"bench.{name}")
    full, few = part.RUNS, part.QUICK_RUNS
    print(f"\n## {name}", flush=True)
    if getattr(part, "NEEDS_BASELINES", False) and not baselines:
        print("\nLeft out: it needs --baselines.")
    elif quick and not (few or named):
        print("\nLeft out of the quick mode: name it to run it.")
    else:
        started, runs = time.perf_counter(), runs or (max(few, 1) if quick else full)
        mode = Mode(quick, baselines, draws=baselines and not quick and runs >= full)
        part.run(runs, *[mode] * ("mode" in inspect.signature(part.run).parameters))
        print(f"\n{runs} run(s), in {time.perf_counter() - started:.0f} s.", flush=True)


def main(
    parts: Annotated[list[Part] | None, typer.Argument(help="Default: all of them.")] = None,
    runs: Annotated[int | None, typer.Option(min=1, help="Replicates of each figure.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few replicates, and no plots.")] = False,
    baselines: Annotated[
        bool | None,
        typer.Option(help="Install and run other tools beside ours. Default: unless --quick."),
    ] = None,
) -> None:
    """Prints the tables of docs/benchmarks.md, and draws its plots."""
    os.environ.setdefault("COHORTSMITH_LOG_LEVEL", "warning")
    os.environ.setdefault("COHORTSMITH_AUTOMATIC_REPORTS", "false")
    # Before any part loads a library that reads them.
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    print(describe_hardware())
    beside = not quick if baselines is None else baselines
    for part in parts or list(Part):
        _run_part(part, runs, named=bool(parts), quick=quick, baselines=beside)


typer.run(main)
