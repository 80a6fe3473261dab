"""A baseline's side of the conversation: a JSON line in, a JSON line out."""

import json
import os
import sys
import time

Columns = dict[str, list[float]]
MOST_LEVELS = 12  # a column with no more values is a factor


def answer_for(tool: object) -> None:
    """Calls the tool's methods by name, and times each by the clock and by the processor."""
    with os.fdopen(os.dup(1), "w") as answers:
        os.dup2(2, 1)  # so that nothing a library prints is taken for an answer
        for line in sys.stdin:
            method, arguments = json.loads(line)
            clock, processor = time.perf_counter(), time.process_time()
            value = getattr(tool, method)(**arguments)
            spent = time.perf_counter() - clock, time.process_time() - processor
            print(json.dumps([value, *spent]), file=answers, flush=True)
