"""What a portal waits for, in turns with the first release: small pulls, effects and a wide fit."""

import statistics
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import count

import httpx
import polars as pl

from bench import local
from bench.acic import Set
from bench.baselines.release import FIRST_RELEASE, source_of
from bench.service import Service, print_table, serving
from bench.timing import timed

RUNS, QUICK_RUNS, NEEDS_BASELINES = 3, 0, True
_SECONDS = 6
_CLIENTS = (1, 8, 50)
_SEEDS = count()
# Each `level` is another question, and costs the same.
_LEVELS = (0.8, 0.85, 0.9, 0.98, 0.99)


def _pulls(service: Service, ref: str, clients: int) -> tuple[float, float, float]:
    """Those served a second, the share refused, and the 99th percentile of the wait."""
    statuses, waits = Counter[int](), list[float]()

    def pull(client: httpx.Client) -> None:
        while (started := time.perf_counter()) < start + _SECONDS:
            response = client.get(f"/models/{ref}/samples?n=1000&seed={next(_SEEDS)}")
            statuses[response.status_code] += 1
            if response.is_success:
                waits.append(time.perf_counter() - started)
            time.sleep(float(response.headers.get("retry-after", 0)))

    with ExitStack() as stack, ThreadPoolExecutor(clients) as pool:
        opened = [stack.enter_context(service.connect()) for _ in range(clients)]
        start = time.perf_counter()
        list(pool.map(pull, opened))
        seconds = time.perf_counter() - start
    slowest = statistics.quantiles(waits, n=100)[-1]
    return len(waits) / seconds, 1 - len(waits) / statuses.total(), slowest


def _milliseconds(service: Service, path: str, **fields: object) -> float:
    """On a new connection, which any API process may take."""
    with service.connect() as client:
        started = time.perf_counter()
        client.post(path, json=fields).raise_for_status()
        return 1000 * (time.perf_counter() - started)


def _studies() -> Iterator[tuple[str, pl.DataFrame, dict[str, object]]]:
    scenario = local.scenario("weak-overlap")
    rows = local.sample(scenario, 0, n=5000)
    study = scenario.study().model_dump(include={"treatments", "outcomes", "covariates"})
    yield "the example", rows, study
    draws = {
        f"y{seed}": local.sample(scenario, seed, n=5000)["y"] + rows["y"] for seed in (1, 2, 3, 4)
    }
    yield "five outcomes", rows.with_columns(**draws), study | {"outcomes": ["y", *draws]}


def _figures(service: Service) -> dict[str, float]:
    found, refs = {}, {}
    for name, rows, study in _studies():
        refs[name] = ref = service.fit(rows.write_csv().encode(), study)[0]
        path = f"/models/{ref}"
        found[f"{name}: the default contrast (ms)"] = _milliseconds(service, f"{path}/effects")
        for what in ("effects", "margins"):
            for row in (f"{name}: other {what}, at first (ms)", f"{name}: those {what} again (ms)"):
                found[row] = statistics.median(
                    _milliseconds(service, f"{path}/{what}", level=level) for level in _LEVELS
                )
    for clients in _CLIENTS:
        served, refused, slowest = _pulls(service, refs["the example"], clients)
        found[f"1,000-row pulls a second, {clients} at once"] = served
    return found | {"of those, refused (%)": 100 * refused, "99% served in (ms)": 1000 * slowest}


def _wide_fit(service: Service, number: int) -> dict[str, float]:
    """Of one of ACIC 2016's sets. The error is in standard deviations of the outcome."""
    data = Set.load(number)
    study = {"treatments": ["z"], "outcomes": ["y"], "covariates": data.rows.columns[1:-1]}
    spent = timed(partial(service.fit, data.rows.write_csv().encode(), study), service.pid)
    (effect,) = service.ask("GET", "/models/bench/effects")["effects"]
    error = abs(effect["estimate"] - data.effects.mean()) / data.rows["y"].to_numpy().std()
    return {
        "a fit of ACIC 2016 (processor s)": spent.processor,
        "its effect's error (thousandths of an SD)": 1000 * error,
    }


def _row(name: str, turns: list[list[dict[str, float]]]) -> list[object]:
    then, now = (statistics.median(each[name] for each in own) for own in zip(*turns, strict=True))
    ratio = (
        (now / then if "a second" in name else then / now)
        if now and then and "error" not in name
        else None
    )
    return [name, f"{then:,.1f}", f"{now:,.1f}", f"{ratio:.1f}" if ratio else ""]


def run(runs: int) -> None:
    with serving(source=source_of(FIRST_RELEASE)) as first, serving() as this:
        turns = [
            [_figures(each) | _wide_fit(each, 1 + turn) for each in (first, this)]
            for turn in range(runs)
        ]
    print_table(["work", "0.1.0", "now", "times as fast"], (_row(n, turns) for n in turns[0][0]))
