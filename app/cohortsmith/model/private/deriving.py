"""Prepares the replacement of an ordinary version's g by a private one."""

from dataclasses import replace

from cohortsmith.model.fitted import FittedModel, PrivatePast
from cohortsmith.model.private.declaration import Declaration, declare_study
from cohortsmith.model.private.source import check_source, public_columns
from cohortsmith.settings import Settings
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.written import WrittenTable


def declare_past(
    asked: Study,
    privacy: PrivacyRequest,
    table: WrittenTable,
    settings: Settings,
    *,
    for_release: bool = True,
) -> Declaration:
    """From the study as it was `asked` for: the resolved one was read from the rows."""
    unread = set(asked.outcomes) - set(privacy.domain)
    reference = {name: level for name, level in asked.reference.items() if name not in unread}
    study = asked.model_copy(update={"reference": reference})
    columns = public_columns(table, privacy)
    declaration = declare_study(
        study, Training(), privacy, columns, settings, reads_outcomes=False, reading=table.reading
    )
    if for_release:
        check_source(declaration, table)
    return declaration


def with_private_past(parent: FittedModel, private: FittedModel) -> FittedModel:
    """A parent to which a derivation with `privacy` can be applied."""
    replaced = parent.private_past.replaced if parent.private_past else parent.columns
    return replace(parent, private_past=PrivatePast(private, replaced))
