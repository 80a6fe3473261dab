"""`cohortsmith serve`, with a worker that keeps its idle job processes.

A server that many tests share is often idle for long enough to end them, and each replacement takes
seconds to import torch.
"""

import sys

from cohortsmith import cli, launcher

SERVE = (sys.executable, "-P", __file__, "serve", "--port", "0")
_WORKER = """
from unittest.mock import patch
with patch("cohortsmith_workers.supervisor.Supervisor.end_idle_processes", lambda self: None):
    import cohortsmith_workers.__main__
"""

if __name__ == "__main__":
    launcher.WORKER_COMMAND[-2:] = ["-c", _WORKER]
    cli.main()
