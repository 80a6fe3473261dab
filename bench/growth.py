"""How a fit's time and memory grow with subjects and with visits."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import psutil

from bench.service import print_table, serving

_SIZES = [(2000, 4), (20_000, 4), (2000, 40)]


def _measure(subjects: int, visits: int, seed: int) -> tuple[float, float]:
    """The processor time of the process that fits, and the memory that it adds."""
    with serving() as service, ThreadPoolExecutor(1) as pool:
        study = service.ask("GET", "/benchmarks/feedback")["study"]
        # A first, tiny fit leaves a process that has loaded everything.
        tiny = service.download("/benchmarks/feedback/samples", n=50, seed=0)
        data = service.download(
            "/benchmarks/feedback/samples", n=subjects, visits=visits, seed=seed
        )
        service.fit(tiny, study, training={"max_steps": 20})
        family = psutil.Process(service.pid).children(recursive=True)
        before = {
            process: (process.cpu_times().user, process.memory_info().rss) for process in family
        }
        used, fitting = dict(before), pool.submit(service.fit, data, study)
        while wait([fitting], 0.05).not_done:
            for process in filter(psutil.Process.is_running, family):
                used[process] = (
                    process.cpu_times().user,
                    max(used[process][1], process.memory_info().rss),
                )
        fitting.result()
    return max((used[p][0] - before[p][0], (used[p][1] - before[p][1]) / 2**20) for p in family)


def run(runs: int) -> None:
    sizes = (
        (size, np.median([_measure(*size, seed) for seed in range(runs)], 0)) for size in _SIZES
    )
    print_table(
        ["subjects", "visits", "processor time (s)", "memory added (MB)"],
        (
            [f"{subjects:,}", visits, f"{seconds:.0f}", f"{memory:.0f}"]
            for (subjects, visits), (seconds, memory) in sizes
        ),
    )
