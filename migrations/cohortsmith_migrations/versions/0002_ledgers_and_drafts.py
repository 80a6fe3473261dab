"""Cells as they were written, ledgers that files share, drafts, and kept answers.

Budgets and charges stay as they are: a file that shares no ledger is one by itself.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.drop_column("jobs", "published")  # workers find waiting jobs without the broker
    op.add_column("jobs", sa.Column("person", sa.Text))
    op.add_column("audit", sa.Column("person", sa.Text))
    op.create_index("ix_audit_person", "audit", ["person"])
    op.add_column("datasets", sa.Column("cells_blob", sa.Text))
    op.add_column("datasets", sa.Column("reading", sa.JSON))
    op.add_column("datasets", sa.Column("digest", sa.Text))
    op.add_column(
        "versions", sa.Column("draft", sa.Boolean, nullable=False, server_default=sa.false())
    )
    op.create_table(
        "answers",
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("question", sa.Text, nullable=False),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("name", "version", "question", name="pk_answers"),
        sa.ForeignKeyConstraint(
            ["name", "version"],
            ["versions.name", "versions.version"],
            name="fk_answers_name",
            ondelete="CASCADE",
        ),
    )
    op.create_table(
        "fingerprints",
        sa.Column("sha256", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("rows", sa.Integer, nullable=False),
        sa.Column("content", sa.JSON, nullable=False),
        sa.PrimaryKeyConstraint("sha256", "digest", name="pk_fingerprints"),
    )
    op.create_index("ix_fingerprints_rows", "fingerprints", ["rows"])
    op.create_table(
        "ledger_files",
        sa.Column("sha256", sa.Text, nullable=False),
        sa.Column("ledger", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("sha256", name="pk_ledger_files"),
    )
    op.create_index("ix_ledger_files_ledger", "ledger_files", ["ledger"])
