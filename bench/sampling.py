"""Rows a second over HTTP, in turns with what other tools draw in their own process."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from bench import local
from bench.baselines.running import MOSTLY_AI, RECIPE, Conversation, columns_of
from bench.mode import Mode
from bench.plots import OURS
from bench.service import STREAMED, Service, print_table, serving
from bench.timing import Spent, median, timed

RUNS, QUICK_RUNS = 5, 1
_ROWS = 2**20
_FEW_ROWS = 2**17
# The recipe is fastest in batches that stay in the processor's cache.
_RECIPE_BATCHES = (_ROWS, 8192, 1024)

# The rows that a turn makes, and what takes one.
Turn = tuple[int, Callable[[], Spent]]


def _stream(service: Service, format: str, n: int) -> None:
    query: dict[str, str | int] = {"n": n, "format": format}
    with service.client.stream("GET", "/models/example/samples", params=query) as response:
        for _ in response.raise_for_status().iter_raw():
            pass


def _draw(tool: Conversation, **arguments: int) -> Spent:
    return tool.call("draw", **arguments)[1]


def _baselines(stack: ExitStack) -> dict[str, Turn]:
    """On the example's data. Speed does not depend on the weights, so they are barely trained."""
    scenario = local.scenario("weak-overlap")
    rows = columns_of(local.sample(scenario, 0, n=5000), scenario.study())
    recipe, engine = (stack.enter_context(tool.started()) for tool in (RECIPE, MOSTLY_AI))
    recipe.call("load", rows=rows, seed=0)
    engine.call("fit", rows=rows, seed=0, epochs=2)
    turns: dict[str, Turn] = {
        f"{RECIPE.name}, {batch:,} at once": (_ROWS, partial(_draw, recipe, n=_ROWS, batch=batch))
        for batch in _RECIPE_BATCHES
    }
    return turns | {MOSTLY_AI.name: (_FEW_ROWS, partial(_draw, engine, n=_FEW_ROWS))}


def run(runs: int, mode: Mode) -> None:
    with serving("--example") as service, ExitStack() as stack:
        n, turns = _FEW_ROWS if mode.quick else _ROWS, dict[str, Turn]()
        for format in STREAMED:
            stream = partial(_stream, service, format, n)
            turns[f"{OURS}, {format}"] = n, partial(timed, stream, service.pid)
        if sys.platform == "linux" and not mode.quick:
            pinned = stack.enter_context(serving("--example", one_core=True))
            pinned.download("/models/example/samples")
            stream = partial(_stream, pinned, "arrow", n)
            turns[f"{OURS}, arrow, on one core"] = n, partial(timed, stream, pinned.pid)
        if mode.baselines:
            turns |= _baselines(stack)
        service.download("/models/example/samples")  # loads the model
        rounds = [{name: take() for name, (_, take) in turns.items()} for _ in range(runs)]

    def row(name: str) -> list[object]:
        spent = median([each[name] for each in rounds])
        rates = (turns[name][0] / seconds for seconds in (spent.clock, spent.processor))
        return [name, *(f"{round(rate, -3):,.0f}" for rate in rates)]

    print_table(["source", "rows a second", "rows a processor second"], map(row, turns))
