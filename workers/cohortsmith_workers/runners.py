"""What each kind of job runs."""

from cohortsmith_workers.derive import run_derive
from cohortsmith_workers.fit import run_fit
from cohortsmith_workers.power import run_power
from cohortsmith_workers.report import run_report

RUNNERS = {"fit": run_fit, "derive": run_derive, "report": run_report, "power": run_power}
