import sys

from cohortsmith_workers.worker import run_worker

run_worker(follow_parent="--follow-parent" in sys.argv)
