"""The choices that a private release has, and the budget that it is charged to."""

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from cohortsmith.api.dependencies import TheRegistry
from cohortsmith.api.exchange import exchange_of
from cohortsmith.registry.budgets import Budget
from cohortsmith.spec import base
from cohortsmith.spec.privacy import (
    DEFAULT_GENERATOR,
    STATEMENTS,
    Delta,
    Epsilon,
    Generator,
    Scope,
)

router = APIRouter(prefix="/v1", tags=["privacy"])


class GeneratorOption(BaseModel):
    name: Generator
    description: str
    needs: str
    suits: str


class ScopeOption(BaseModel):
    name: Scope
    when: str
    protects: str = Field(description="The `privacy.statement` of a version with this scope.")


class PrivacyOptions(BaseModel):
    generators: list[GeneratorOption]
    default: Generator = Field(description="The generator of a request that names none.")
    scopes: list[ScopeOption]


class BudgetLimit(base.Request):
    epsilon: Epsilon
    delta: Delta


_NEEDS = (
    "`epsilon`, `delta`, and a `domain` with bounds or levels for every column that is read. With "
    "visits or an event, also the study's `visits`."
)
_GENERATORS = [
    GeneratorOption(
        name="tree",
        description="Noisy two-way tables along a privately chosen spanning tree of the columns. "
        "Over visits, pooled tables of transitions.",
        needs=_NEEDS,
        suits="Keeping the strongest associations among covariates. It can weaken confounding, "
        "and earlier outcomes do not affect later covariates or treatments.",
    ),
    GeneratorOption(
        name="star",
        description="A noisy table of each covariate with treatment. Over visits, pooled tables "
        "of transitions.",
        needs=_NEEDS,
        suits="Keeping each covariate's imbalance between arms. Within an arm the covariates are "
        "unrelated, and earlier outcomes do not affect later covariates or treatments.",
    ),
    GeneratorOption(
        name="neural",
        description="Each column given those before it, trained with clipped and noised gradients.",
        needs=_NEEDS,
        suits="Treatment that depends on several related covariates, and studies in which earlier "
        "outcomes affect later covariates and treatments, which only this generator keeps.",
    ),
]
_WHEN: dict[Scope, str] = {
    "full": "A fit with `privacy`, or a version derived from one without reading data. Also a "
    "derivation with `privacy` whose margins and dependence are all specified in full.",
    "covariates_only": "A derivation with `privacy` that keeps an ordinary fit's margin or "
    "dependence. It is refused for studies with visits or an event.",
    "none": "Any other version, even one whose `population` is another tool's private data.",
}


@router.get("/privacy/options")
def get_privacy_options() -> PrivacyOptions:
    """The private generators, and what each scope protects."""
    scopes = [ScopeOption(name=s, when=when, protects=STATEMENTS[s]) for s, when in _WHEN.items()]
    return PrivacyOptions(generators=_GENERATORS, default=DEFAULT_GENERATOR, scopes=scopes)


@router.get("/datasets/{id}/budget")
def get_budget(id: str, registry: TheRegistry) -> Budget:
    """The budget, what private releases have spent of it, and each charge."""
    return registry.budgets.get(id)


@router.put("/datasets/{id}/budget")
def set_budget(id: str, limit: BudgetLimit, registry: TheRegistry, request: Request) -> Budget:
    """Limits all private releases together, past ones included, from these people."""
    budget = registry.budgets.set(id, epsilon=limit.epsilon, delta=limit.delta)
    exchange_of(request.scope).details.update(limit.model_dump())
    return budget
