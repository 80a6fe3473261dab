"""Margins and effects that have been worked out, kept for every API process to serve."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from sqlalchemy import delete, select
from sqlalchemy.exc import IntegrityError

import cohortsmith
from cohortsmith.registry.database import DATABASE_DOWN, Database
from cohortsmith.registry.schema import AnswerRow, now
from cohortsmith.registry.versions import Version
from cohortsmith.spec.queries import AnalysisRequest

_MOST_FOR_A_VERSION = 200
_MOST_CHARACTERS = 2**18


@cache
def _code_digest() -> bytes:
    """An answer is only as right as the code that made it, so no other code is served it."""
    digest = hashlib.sha256()
    for path in sorted(Path(cohortsmith.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def question_of(request: AnalysisRequest) -> str:
    """The same for requests that differ only in the format that they want."""
    asked = type(request).__name__ + request.model_dump_json(exclude={"format"})
    return hashlib.sha256(_code_digest() + asked.encode()).hexdigest()


@dataclass(frozen=True)
class Answers:
    """They go when their version does."""

    database: Database

    def __post_init__(self) -> None:
        _code_digest()  # now, before an upgrade can replace the files under a running process

    def get(self, version: Version, question: str) -> str | None:
        query = select(AnswerRow.content).filter_by(**_of(version), question=question)
        with self.database.read() as session:
            return session.scalar(query)

    def keep(self, version: Version, question: str, content: str) -> None:
        """The oldest make room. It is no fault if the version has just been deleted."""
        if len(content) > _MOST_CHARACTERS:
            return
        own, fresh = _of(version), {"created_at": now()}
        row = own | fresh | {"question": question, "content": content}
        surplus = select(AnswerRow.question).filter_by(**own).order_by(AnswerRow.created_at.desc())
        surplus = surplus.offset(_MOST_FOR_A_VERSION)
        with suppress(IntegrityError, *DATABASE_DOWN), self.database.write() as session:
            session.execute(self.database.upsert(AnswerRow, row, fresh))
            session.execute(
                delete(AnswerRow).filter_by(**own).where(AnswerRow.question.in_(surplus))
            )


def _of(version: Version) -> dict[str, str | int]:
    return {"name": version.name, "version": version.version}
