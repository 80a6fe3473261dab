import os
from enum import StrEnum
from importlib import import_module
from typing import Annotated

import typer

_DEFAULT_RUNS = {
    "streaming": 15,
    "real": 5,
    "effects": 30,
    "curves": 6,
    "visits": 10,
    "trials": 2,
    "growth": 1,
    "deriving": 1,
    "uploads": 1,
    "load": 1,
}
Part = StrEnum("Part", list(_DEFAULT_RUNS))  # type: ignore[misc]


def main(
    parts: Annotated[list[Part] | None, typer.Argument(help="Default: all of them.")] = None,
    runs: Annotated[int | None, typer.Option(min=1, help="Replicates of each figure.")] = None,
) -> None:
    """Prints the tables of docs/benchmarks.md."""
    os.environ.setdefault("COHORTSMITH_LOG_LEVEL", "warning")
    os.environ.setdefault("COHORTSMITH_AUTOMATIC_REPORTS", "false")
    for part in parts or list(Part):
        import_module(f"bench.{part}").run(runs or _DEFAULT_RUNS[part])


typer.run(main)
