"""Datasets, jobs, the privacy ledger, versions, aliases, reports, keys, workers and the audit."""

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TIME = sa.DateTime(timezone=True)


def _required(name: str, kind: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _table(name: str, key: list[str], *parts: sa.schema.SchemaItem) -> sa.Table:
    return op.create_table(name, *parts, sa.PrimaryKeyConstraint(*key, name=f"pk_{name}"))


def _created_table(name: str, *parts: sa.schema.SchemaItem) -> None:
    _table(
        name,
        ["position"],
        _required("position", sa.Integer),
        _required("id"),
        sa.Column("idempotency_key", sa.Text),
        _required("fingerprint"),
        _required("created_at", _TIME),
        *parts,
        sa.UniqueConstraint("id", name=f"uq_{name}_id"),
        sa.UniqueConstraint("idempotency_key", name=f"uq_{name}_idempotency_key"),
    )


def upgrade() -> None:
    op.bulk_insert(_table("installation", ["id"], _required("id")), [{"id": secrets.token_hex(8)}])
    _created_table(
        "datasets",
        _required("sha256"),
        _required("size", sa.BigInteger),
        _required("blob"),
        _required("description", sa.JSON),
    )
    op.create_index("ix_datasets_sha256", "datasets", ["sha256"])
    _created_table(
        "jobs",
        _required("kind"),
        _required("state"),
        _required("progress", sa.Double),
        _required("stage"),
        _required("attempt", sa.Integer),
        _required("attempts_lost", sa.Integer),
        sa.Column("key", sa.Text),
        sa.Column("request_id", sa.Text),
        sa.Column("dataset", sa.Text),
        _required("request", sa.JSON),
        sa.Column("result", sa.JSON),
        sa.Column("error", sa.JSON),
        sa.Column("lease_expires", sa.Double),
        sa.Column("published", sa.Double),
        sa.Column("started_at", _TIME),
        sa.Column("finished_at", _TIME),
    )
    op.create_index("ix_jobs_state", "jobs", ["state"])
    amounts = ("epsilon", "delta", "rho")
    _table("budgets", ["sha256"], _required("sha256"), *(_required(n, sa.Double) for n in amounts))
    _table(
        "charges",
        ["position"],
        _required("position", sa.Integer),
        _required("sha256"),
        _required("dataset"),
        _required("job"),
        _required("attempt", sa.Integer),
        *(_required(name, sa.Double) for name in amounts),
        _required("created_at", _TIME),
        sa.ForeignKeyConstraint(["job"], ["jobs.id"], name="fk_charges_job"),
        sa.UniqueConstraint("job", "attempt", name="uq_charges_job"),
    )
    op.create_index("ix_charges_sha256", "charges", ["sha256"])
    _table("models", ["name"], _required("name"), _required("last_version", sa.Integer))
    _table(
        "versions",
        ["name", "version"],
        _required("name"),
        _required("version", sa.Integer),
        _required("blob"),
        _required("sha256"),
        _required("privacy_scope"),
        sa.Column("idempotency_key", sa.Text),
        sa.Column("fingerprint", sa.Text),
        _required("description", sa.JSON),
        _required("created_at", _TIME),
        sa.ForeignKeyConstraint(["name"], ["models.name"], name="fk_versions_name"),
        sa.UniqueConstraint("blob", name="uq_versions_blob"),
        sa.UniqueConstraint("idempotency_key", name="uq_versions_idempotency_key"),
    )
    _table(
        "aliases",
        ["name", "alias"],
        _required("name"),
        _required("alias"),
        _required("version", sa.Integer),
        sa.ForeignKeyConstraint(
            ["name", "version"], ["versions.name", "versions.version"], name="fk_aliases_name"
        ),
    )
    _table(
        "reports",
        ["name", "version"],
        _required("name"),
        _required("version", sa.Integer),
        _required("job"),
        sa.Column("tried", sa.Text),
        sa.Column("content", sa.JSON),
        sa.ForeignKeyConstraint(
            ["name", "version"], ["versions.name", "versions.version"], name="fk_reports_name"
        ),
    )
    _table(
        "api_keys",
        ["id"],
        _required("id"),
        _required("sha256"),
        _required("role"),
        sa.Column("name", sa.Text),
        _required("created_at", _TIME),
        sa.Column("revoked_at", _TIME),
        sa.UniqueConstraint("sha256", name="uq_api_keys_sha256"),
    )
    _table(
        "workers",
        ["id", "queue"],
        _required("id"),
        _required("queue"),
        _required("slots", sa.Integer),
        _required("alive_until", sa.Double),
    )
    _table(
        "audit",
        ["position"],
        _required("position", sa.BigInteger().with_variant(sa.Integer, "sqlite")),
        _required("created_at", _TIME),
        _required("action"),
        *(sa.Column(name, sa.Text) for name in ("key", "role", "request_id", "request", "target")),
        sa.Column("status", sa.Integer),
        _required("details", sa.JSON),
    )
    for name in ("action", "key", "target"):
        op.create_index(f"ix_audit_{name}", "audit", [name])
