"""The time to fit g, f and h on `weak-overlap`, in turns with the paper's recipe."""

from collections import defaultdict
from functools import partial

import polars as pl

from bench import local
from bench.baselines.running import RECIPE, columns_of
from bench.mode import Mode
from bench.plots import OURS, draw_runs
from bench.service import print_table, serving
from bench.timing import Spent, median, timed

RUNS, QUICK_RUNS = 1, 1
_SUBJECTS = 5000


def run(runs: int, mode: Mode) -> None:
    """Ours is timed before, between and after the recipe's two stages, on the same rows."""
    scenario, spent = local.scenario("weak-overlap"), defaultdict[str, list[Spent]](list)
    study = scenario.study()
    fields = study.model_dump(mode="json", exclude_unset=True)
    with serving() as service:
        # As on a server that has been up for a moment, torch is loaded before the clock starts.
        few = local.sample(scenario, 0, n=50)
        local.fit(few, study, 0, max_steps=20)
        service.fit(few.write_csv().encode(), fields, training={"max_steps": 20})

        def our_turn(rows: pl.DataFrame, seed: int) -> None:
            spent[f"{OURS}, in process"].append(timed(partial(local.fit, rows, study, seed)))
            job = partial(service.fit, rows.write_csv().encode(), fields, seed=seed)
            spent[f"{OURS}, upload and job over HTTP"].append(timed(job, service.pid))

        for seed in range(runs):
            rows = local.sample(scenario, seed, n=_SUBJECTS)
            ours = partial(our_turn, rows, seed)
            ours()
            if mode.baselines:
                with RECIPE.started() as recipe:
                    recipe.call("load", rows=columns_of(rows, study), seed=seed)
                    past = recipe.call("fit_past")[1]
                    ours()
                    outcome = recipe.call("fit_outcome")[1]
                ours()
                spent[RECIPE.name].append(past + outcome)
                spent[f"{RECIPE.name}, f and h alone"].append(outcome)

    def row(name: str) -> list[object]:
        own, speeds = median(spent[name]), ["", ""]
        if mode.baselines and OURS in name:
            theirs = median(spent[RECIPE.name])
            speeds = [f"{theirs.clock / own.clock:.1f}", f"{theirs.processor / own.processor:.1f}"]
        return [name, len(spent[name]), f"{own.clock:.1f}", f"{own.processor:.1f}", *speeds]

    header = ["fit", "runs", "clock (s)", "processor (s)", "times as fast, clock", "processor"]
    print_table(header, map(row, spent))
    if mode.draws:
        seconds = {name: [each.processor for each in times] for name, times in spent.items()}
        draw_runs("fitting", "processor seconds of each fit", seconds, 0)
