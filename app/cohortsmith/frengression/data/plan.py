"""What happens at which visit, and in what order. A study with one time point has one visit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

# The order within a visit. `early` and `late` are the treatments before and after the covariates.
Step = Literal["attendance", "early", "covariates", "late", "outcomes", "events"]
VISIT_STEPS: tuple[Step, ...] = get_args(Step)[:-1]
ATTENDED, SKIPPED, GONE = 0.0, 1.0, 2.0


@dataclass(frozen=True)
class VisitPlan:
    """Counts of each thing, and the positions of the treatments that are `early` or `repeated`.

    Events happen in `periods`: the first begin with a visit each, and any others have none. Those
    before `first_period` have no length, since their visits come before follow-up starts.

    `pre_treatment` lists each (visit, step, position) that is not drawn at its visit, with the
    baseline column that holds it. `untreated` lists each (visit, treatment) that nobody is given,
    with the value that stands for none.
    """

    visits: int
    periods: int
    covariates: int
    treatments: int
    outcomes: int
    early: tuple[int, ...] = ()
    repeated: tuple[int, ...] = ()
    pre_treatment: tuple[tuple[int, Step, int, int], ...] = ()
    untreated: tuple[tuple[int, int, float], ...] = ()
    first_period: int = 0

    def steps(self) -> Iterator[tuple[int, Step]]:
        """Every step of the study in turn, with its visit or period."""
        for visit in range(max(self.visits, self.periods)):
            if visit < self.visits:
                yield from ((visit, step) for step in VISIT_STEPS)
            if self.first_period <= visit < self.periods:
                yield visit, "events"

    def decided(self, visit: int, step: Step) -> list[int]:
        """The treatments that are decided at this step."""
        due = self.repeated if visit else range(self.treatments)
        return [k for k in due if step == ("early" if k in self.early else "late")]

    def from_baseline(self, visit: int, step: Step) -> dict[int, int]:
        """By position, the baseline columns that hold this step's covariates or outcomes."""
        return {k: column for v, s, k, column in self.pre_treatment if (v, s) == (visit, step)}
