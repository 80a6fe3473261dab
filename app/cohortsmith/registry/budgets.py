"""A dataset's privacy budget, as its custodian sets and reads it."""

import math
from dataclasses import dataclass
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import delete, select

from cohortsmith.errors import Notice
from cohortsmith.privacy.accounting import epsilon_of, rho_for
from cohortsmith.registry.creation import find
from cohortsmith.registry.database import Database
from cohortsmith.registry.jobs import State
from cohortsmith.registry.ledger import budget_of, epsilon_left, files_of, hold
from cohortsmith.registry.recognition import Recognition
from cohortsmith.registry.schema import BudgetRow, ChargeRow, DatasetRow, JobRow


class Charge(BaseModel):
    """One attempt of a private job."""

    job: str
    attempt: int
    kind: str
    state: State = Field(description="The job's. The charge stands however it ends.")
    model: str | None = Field(description="The version that this attempt made, if it made one.")
    dataset: str = Field(description="The upload that it named, which may have been deleted.")
    epsilon: float
    delta: float
    rho: float
    created_at: datetime


class Budget(BaseModel):
    """Shared by every upload of the same people. With no budget set, the limits are null."""

    dataset: str
    sha256: str
    shared_with: list[str] = Field([], description="The other datasets that have this ledger.")
    epsilon: float | None = None
    delta: float | None = None
    rho: float | None = Field(None, description="The budget in zCDP, in which charges add up.")
    spent: float = Field(description="All the charges together, as an epsilon at `spent_delta`.")
    spent_delta: float | None = Field(
        description="The budget's delta. With no budget, the smallest that a charge has."
    )
    spent_rho: float
    remaining: float | None = Field(
        None, description="The largest epsilon that one more release may have, at `delta`."
    )
    warnings: list[Notice] = []
    charges: list[Charge] = Field(description="Newest first.")


_OVERSPENT = Notice(
    code="budget_overspent",
    detail="More has been spent than this budget allows, so no further release is accepted. What "
    "was released or queued before stands, and its guarantee is `spent`, not `epsilon`.",
)


@dataclass(frozen=True)
class Budgets:
    database: Database
    recognition: Recognition

    def get(self, dataset: str) -> Budget:
        self.recognition.catch_up_with(dataset)
        query = select(ChargeRow, JobRow).join(JobRow).order_by(ChargeRow.position.desc())
        with self.database.read() as session:
            sha256 = find(session, DatasetRow, dataset).sha256
            limit = budget_of(session, files := files_of(session, sha256))
            others = select(DatasetRow.id).where(
                DatasetRow.sha256.in_(files), DatasetRow.id != dataset
            )
            shared_with = list(session.scalars(others.order_by(DatasetRow.position)))
            rows = session.execute(query.where(ChargeRow.sha256.in_(files)))
            charges = [_show(charge, job) for charge, job in rows]
        rho = math.fsum(charge.rho for charge in charges)
        delta = limit.delta if limit else min((charge.delta for charge in charges), default=None)
        budget = Budget(
            dataset=dataset,
            sha256=sha256,
            shared_with=shared_with,
            spent=epsilon_of(rho, delta) if delta and charges else 0.0,
            spent_delta=delta,
            spent_rho=rho,
            charges=charges,
        )
        if limit:
            budget.epsilon, budget.delta, budget.rho = limit.epsilon, limit.delta, limit.rho
            budget.remaining = epsilon_left(limit, rho, limit.delta)
            budget.warnings = [_OVERSPENT] if rho > limit.rho else []
        return budget

    def set(self, dataset: str, *, epsilon: float, delta: float) -> Budget:
        """It may be below what is spent, since a custodian must always be able to stop releases."""
        limit = {"epsilon": epsilon, "delta": delta, "rho": rho_for(epsilon, delta)}
        self.recognition.catch_up_with(dataset)
        with self.database.write() as session:
            sha256 = find(session, DatasetRow, dataset).sha256
            hold(self.database, session)
            session.execute(
                delete(BudgetRow).where(BudgetRow.sha256.in_(files_of(session, sha256)))
            )
            session.add(BudgetRow(sha256=sha256, **limit))
        return self.get(dataset)


def _show(charge: ChargeRow, job: JobRow) -> Charge:
    return Charge(
        job=job.id,
        attempt=charge.attempt,
        kind=job.kind,
        state=job.state,
        model=job.result["model"] if job.result and job.attempt == charge.attempt else None,
        dataset=charge.dataset,
        epsilon=charge.epsilon,
        delta=charge.delta,
        rho=charge.rho,
        created_at=charge.created_at,
    )
