"""Charges for private releases. They add up in zCDP, and are never undone.

Each is kept under the file that it read, and counts against every file that shares its ledger.
A job's first attempt is paid for when it is queued, and each later one before it reads any rows.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from decimal import ROUND_DOWN, Context

from sqlalchemy import select, union
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError
from cohortsmith.privacy.accounting import epsilon_of, rho_for
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import (
    AuditRow,
    BudgetRow,
    ChargeRow,
    Document,
    JobRow,
    LedgerFileRow,
)
from cohortsmith.spec.privacy import PrivacyRequest

_RELEASING_KINDS = ("fit", "derive")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cost:
    """Of one attempt."""

    epsilon: float
    delta: float
    rho: float

    @staticmethod
    def of(kind: str, request: Document) -> "Cost | None":
        """None unless the job is private. It is slow, so ask outside a transaction."""
        if not _is_private(kind, request):
            return None
        privacy = PrivacyRequest.model_validate(request["privacy"])
        return Cost(privacy.epsilon, privacy.delta, rho_for(privacy.epsilon, privacy.delta))


def _is_private(kind: str, request: Document) -> bool:
    return kind in _RELEASING_KINDS and request.get("privacy") is not None


def hold(database: Database, session: Session) -> None:
    """Until the transaction ends, no other charges, joins or limits any ledger.

    One lock serves all, since which files share a ledger can change.
    """
    database.take_turns(session, "ledgers")


def files_of(session: Session, sha256: str) -> list[str]:
    """Those that share this file's ledger, itself among them."""
    own = select(LedgerFileRow.ledger).where(LedgerFileRow.sha256 == sha256).scalar_subquery()
    sharing = select(LedgerFileRow.sha256).where(LedgerFileRow.ledger == own)
    return list(session.scalars(sharing)) or [sha256]


def join(session: Session, first: str, second: str) -> None:
    """Gives two files one ledger, for good. The caller has called `hold`."""
    if second not in (files := files_of(session, first)):
        files += files_of(session, second)
        for sha256 in files:
            session.merge(LedgerFileRow(sha256=sha256, ledger=min(files)))
        session.flush()


def budget_of(session: Session, files: Sequence[str]) -> BudgetRow | None:
    """Where ledgers with budgets have been joined, the smallest holds."""
    budgets = select(BudgetRow).where(BudgetRow.sha256.in_(files))
    return session.scalars(budgets.order_by(BudgetRow.rho, BudgetRow.sha256)).first()


def files_in_use(session: Session) -> set[str]:
    """Those whose ledger has a budget or a charge."""
    used = union(select(BudgetRow.sha256), select(ChargeRow.sha256))
    ledgers = select(LedgerFileRow.ledger).where(LedgerFileRow.sha256.in_(used))
    sharing = select(LedgerFileRow.sha256).where(LedgerFileRow.ledger.in_(ledgers))
    return {*session.scalars(used), *session.scalars(sharing)}


def epsilon_left(budget: BudgetRow, spent: float, delta: float) -> float:
    """The most that one more release may ask for. Rounded down, so that asking for it succeeds."""
    if spent == 0 and delta == budget.delta:
        return budget.epsilon
    exact = epsilon_of(budget.rho - spent, delta) if spent < budget.rho else 0.0
    return float(Context(prec=6, rounding=ROUND_DOWN).create_decimal(exact))


def charge(
    database: Database, session: Session, job: JobRow, attempt: int, sha256: str, cost: Cost
) -> None:
    """Records the cost in the caller's transaction, or raises if the budget cannot bear it."""
    hold(database, session)
    if budget := budget_of(session, files := files_of(session, sha256)):
        earlier = session.scalars(select(ChargeRow.rho).where(ChargeRow.sha256.in_(files))).all()
        if math.fsum([*earlier, cost.rho]) > budget.rho:
            raise _refusal(job, attempt, cost, budget, math.fsum(earlier))
    paid = {"dataset": job.dataset, "attempt": attempt} | asdict(cost)
    session.add(ChargeRow(sha256=sha256, job=job.id, **paid))
    session.add(
        AuditRow(
            action="charge",
            key=job.key,
            person=job.person,
            request_id=job.request_id,
            target=job.id,
            details=paid,
        )
    )


def log_charge(job: JobRow, attempt: int, cost: Cost) -> None:
    """Once it has committed. After a restore, only the log knows what was spent since."""
    paid = {"job_id": job.id, "attempt": attempt, "dataset": job.dataset} | asdict(cost)
    log.info("budget charged", extra=paid)


def _refusal(
    job: JobRow, attempt: int, cost: Cost, budget: BudgetRow, spent: float
) -> ConflictError:
    cause = (
        "This release"
        if attempt == 1
        else f"The job was interrupted, and each attempt is charged. Attempt {attempt}"
    )
    left = epsilon_left(budget, spent, cost.delta)
    return ConflictError(
        "budget_exceeded",
        f"{cause} needs epsilon {cost.epsilon:g} at delta {cost.delta:g}, and the dataset's "
        f"budget has {left:g} left at that delta. Ask for less, or raise the budget with PUT "
        f"/v1/datasets/{job.dataset}/budget.",
    )


def unpaid_attempts(database: Database) -> Iterator[tuple[str, int]]:
    """Each private job whose first attempt, or the one that made its version, has no charge."""
    jobs = select(JobRow).where(JobRow.kind.in_(_RELEASING_KINDS)).order_by(JobRow.position)
    paid = select(ChargeRow.attempt)
    with database.read() as session:
        for job in session.scalars(jobs).all():
            if _is_private(job.kind, job.request):
                owed = {1, job.attempt} if job.state == "succeeded" else {1}
                owed -= set(session.scalars(paid.where(ChargeRow.job == job.id)))
                yield from ((job.id, attempt) for attempt in sorted(owed))
