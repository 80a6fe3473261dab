"""What each kind of job runs."""

from cohortsmith_workers.derive import run_derive
from cohortsmith_workers.fit import run_fit

RUNNERS = {"fit": run_fit, "derive": run_derive}
