"""Archives, which carry a version from one installation to another."""

import hashlib
import json
from typing import Any

from cohortsmith.errors import CohortsmithError, InvalidError
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.linked.drawing import ModelTables
from cohortsmith.model.linked.stored import TrialLayout
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.sampling.tables import TableCohorts
from cohortsmith.model.storage.archive import MANIFEST, RECORD, WEIGHTS, unpack, unzipped, zipped
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.tables import ALL_TABLES


def export_archive(stored: bytes, record: dict[str, Any]) -> bytes:
    record = record | {"sha256": hashlib.sha256(stored).hexdigest()}
    return zipped(unzipped(stored) | {RECORD: json.dumps(record).encode()})


def refuse_archive(cause: str) -> InvalidError:
    message = (
        f"This is not a whole cohortsmith archive: {cause}. Export the version again, and send "
        "that file as it is."
    )
    return InvalidError.at("invalid_archive", ["body"], message)


def open_archive(data: bytes, most_visits: int) -> tuple[bytes, FittedModel, dict[str, Any]]:
    """The model as it is stored and as it is used, and the version's record. It has been tried."""
    try:
        members = unzipped(data)
        if absent := [name for name in (MANIFEST, WEIGHTS, RECORD) if name not in members]:
            raise refuse_archive(f"it has no {absent[0]}")
        stored = zipped({name: members[name] for name in (MANIFEST, WEIGHTS)})
        model, record = unpack(stored), json.loads(members[RECORD])
        if record.pop("sha256") != hashlib.sha256(stored).hexdigest():
            raise refuse_archive("its contents do not match its checksum")
        _check_sizes(model, most_visits)
        next(Cohort(model, SampleRequest(n=1), 0, "body").batches())
        if source := ModelTables.of(model):
            request = SampleRequest(n=1, table=ALL_TABLES)
            for table in TableCohorts(model, source, request, 0, "body").tables.values():
                table.no_rows()
    except CohortsmithError as error:
        if error.code in ("invalid_archive", "newer_format"):
            raise
        raise refuse_archive("its model cannot be sampled") from None
    except Exception as error:
        # Whatever a foreign file makes a parser or the model raise, the cause is the file.
        cause = (
            "it is no zip file, or is cut short or damaged"
            if "Zip" in type(error).__name__
            else "its contents are not a model"
        )
        raise refuse_archive(cause) from None
    return stored, model, record


def _check_sizes(model: FittedModel, most_visits: int) -> None:
    """Counts that decide how much is allocated must be borne out by what the file holds."""
    layout = model.columns
    if len(layout.schedule) > most_visits:
        raise refuse_archive(f"it has {len(layout.schedule):,} visits, over COHORTSMITH_MAX_VISITS")
    if model.tables:
        _check_tables(model.tables.layout, most_visits)
    for each in (model.fitted, model.simulator.model):
        plan = each.design.plan
        counts = (plan.visits, plan.covariates, plan.treatments, plan.outcomes)
        listed = (layout.schedule, layout.visit_covariates, layout.treatments, layout.outcomes)
        periods = len(each.events.edges) - 1 if each.events else 0
        chains = [each.baseline, *(c for stage in each.stages for c in stage.chains.values())]
        chains += [other.chain for other in model.others]
        for table in model.tables.chains if model.tables else ():
            chains += [other.chain for group in table for other in group]
        whole = all(
            chain.members in (1, MEMBERS)
            and len(chain.network.weights) == chain.members * len(chain.links)
            and chain.network.sizes[0] <= chain.network.weights.shape[1]
            and chain.network.weights.isfinite().all()
            for chain in chains
            if chain.links
        )
        if counts != tuple(len(names) for names in listed) or plan.periods != periods or not whole:
            raise refuse_archive("its parts do not fit together")


def _check_tables(layout: TrialLayout, most_visits: int) -> None:
    for table in layout.tables:
        schedules = [table.schedule, *(group.layout.schedule for group in table.groups)]
        if (visits := max(map(len, schedules))) > most_visits:
            raise refuse_archive(f"a table has {visits:,} visits, over COHORTSMITH_MAX_VISITS")
