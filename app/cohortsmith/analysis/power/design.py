"""A request for power, checked against a model: the trial's arms, endpoint and analysis."""

from dataclasses import dataclass

from cohortsmith.analysis.common import Entry, chosen_entries
from cohortsmith.analysis.report.subjects import before_treatment
from cohortsmith.errors import Faults, InvalidError, RefusalError, listing, suggestion
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.eligibility import Eligibility
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.power import PowerRequest, Test
from cohortsmith.spec.queries import AnalysisRequest, Intervention

_MOST_SUBJECTS = 50_000_000
_MOST_TERMS = 100
_SUBJECTS_A_TERM = 3


@dataclass(frozen=True)
class Trial:
    """`sizes` are the treated and the controls for each `n`.

    `first_visit` is the first that treatment can affect.
    """

    request: PowerRequest
    endpoint: Entry
    treated: Intervention
    control: Intervention
    covariates: list[CohortField]
    sizes: list[tuple[int, int]]
    first_visit: int

    @property
    def terms(self) -> int:
        return sum(
            len(z.levels or []) - 1 if z.type == "categorical" else 1 for z in self.covariates
        )

    @property
    def test(self) -> Test:
        if self.endpoint.key is None:
            return "cox_score" if self.covariates else "log_rank"
        if self.endpoint.field.type == "binary" and self.request.summary == "at_time":
            return "logistic_score" if self.covariates else "chi_squared"
        return "ancova" if self.covariates else "t_test"


def check_trial(model: FittedModel, request: PowerRequest, max_subjects: int) -> Trial:
    """Raises with every fault that can be found."""
    layout, faults = model.layout, Faults("invalid_request")
    eligibility, endpoint = Eligibility.check(model, request, faults, "body"), None
    with faults.gathering():
        endpoint = _endpoint(model, request)
    treated, control = _arms(layout, request, faults)
    covariates = _covariates(layout, request, faults)
    sizes = _sizes(request, min(_MOST_SUBJECTS, max_subjects), faults)
    faults.raise_any()
    assert endpoint is not None
    trial = Trial(
        request, endpoint, treated, control, covariates, sizes, layout.pre_treatment.visits
    )
    if trial.terms > min(_MOST_TERMS, min(request.n) / _SUBJECTS_A_TERM):
        message = (
            f"The adjustment has {trial.terms} terms, for trials of {min(request.n)} subjects. The "
            f"limit is {_MOST_TERMS}, with {_SUBJECTS_A_TERM} subjects each. Name fewer "
            "`covariates`, or raise `n`."
        )
        raise InvalidError.at("invalid_request", ["body", "covariates"], message)
    eligibility.share("body")
    return trial


def _endpoint(model: FittedModel, request: PowerRequest) -> Entry:
    def refusal(key: str, message: str) -> InvalidError:
        return InvalidError.at("invalid_request", ["body", key], message)

    layout, name = model.layout, request.outcome
    if name is None:
        if layout.event is None and len(layout.outcomes) > 1:
            raise refusal("outcome", f"Name one of {listing(layout.outcomes)} as the `outcome`.")
        name = layout.responses[-1]
    if name not in layout.responses:
        hint = suggestion(name, layout.responses)
        raise refusal("outcome", f"{name!r} is not an outcome. {hint}")
    if request.summary == "mean" and (layout.visit is None or name not in layout.outcomes):
        raise refusal("summary", f"{name!r} is not a repeated outcome. Leave `summary` out.")
    faults, times = Faults("invalid_request"), None if request.time is None else [request.time]
    entries = chosen_entries(model, AnalysisRequest(times=times), [name], faults, "body")
    try:
        faults.raise_any()
    except InvalidError as error:
        raise refusal("time", error.detail.replace("`times`", "`time`")) from None
    return entries[-1]


def _arms(
    layout: CohortLayout, request: PowerRequest, faults: Faults
) -> tuple[Intervention, Intervention]:
    """With one treatment, the control is its reference, and the treated get the only other arm."""
    name = layout.treatments[0]
    levels = (layout.by_name[name].levels or []) if len(layout.treatments) == 1 else []

    def arm(key: str, asked: Intervention | None, defaults: list[Intervention]) -> Intervention:
        if asked is None and len(defaults) == 1:
            return defaults[0]
        if not asked:
            example = dict.fromkeys(layout.treatments, "...")
            faults.add(
                ["body", key], f"This study has no evident `{key}` arm. Give it as {example}."
            )
        return Regime.check(layout, asked or {}, faults, "body", key).echo

    each: list[Intervention] = [{name: level} for level in levels]
    control = arm("control", request.control, each[:1])
    return arm("treated", request.treated, [a for a in each if a != control]), control


def _covariates(layout: CohortLayout, request: PowerRequest, faults: Faults) -> list[CohortField]:
    known = before_treatment(layout)
    with faults.at("body", "covariates"):
        if request.analysis == "unadjusted":
            if request.covariates:
                raise RefusalError("`covariates` are for the `analysis` 'adjusted'. Ask for that.")
            return []
        if not known:
            raise RefusalError("No covariate precedes treatment. Use the `analysis` 'unadjusted'.")
        for name in request.covariates or []:
            if name not in known:
                raise RefusalError(
                    f"{name!r} is not a covariate that precedes treatment. "
                    + suggestion(name, known)
                )
        return layout.of(list(dict.fromkeys(request.covariates or known)))
    return []


def _sizes(request: PowerRequest, most: int, faults: Faults) -> list[tuple[int, int]]:
    weights = request.allocation
    share = weights.treated / (weights.treated + weights.control)
    sizes = [(round(n * share), n - round(n * share)) for n in request.n]
    for position, size in enumerate(sizes):
        if min(size) < 2:
            message = f"{sum(size)} subjects leave an arm with {min(size)}; it needs 2. Raise `n`."
            faults.add(["body", "n", position], message)
    if (total := max(request.n) * request.replicates) > most:
        faults.add(
            ["body", "replicates"],
            f"That is {total:,} subjects to simulate; the limit is {most:,}. Lower "
            "`replicates` or `n`.",
        )
    return sizes
