"""The command that suggests a study."""

from typing import Annotated

import typer

from cohortsmith.client.transport import stated
from cohortsmith.commands.fitting import Data, study_fields
from cohortsmith.commands.options import AsJson, Many, names, several
from cohortsmith.commands.output import note, print_json
from cohortsmith.commands.session import Key, Url, connected
from cohortsmith.commands.trial import MoreData, datasets_of, note_reasons, with_ids


def suggest(
    data: Data,
    more: MoreData = None,
    treatments: Annotated[Many, several("Needed where the table does not say.")] = None,
    outcomes: Annotated[Many, several("Settles the outcomes.")] = None,
    covariates: Annotated[Many, several("Settles the covariates.")] = None,
    subject: Annotated[str | None, typer.Option(help="The column of subjects' ids.")] = None,
    visit: Annotated[str | None, typer.Option(help="The column of visits' times.")] = None,
    where: Annotated[str | None, typer.Option(help="Selects the rows to use.")] = None,
    study: Annotated[
        str | None, typer.Option(help="Any settled fields of the study.", metavar="JSON|FILE")
    ] = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Print a suggested study, as `fit --study` takes it. Its reasons go to standard error."""
    with connected(url, key) as client:
        chosen = {
            "treatments": names(treatments),
            "outcomes": names(outcomes),
            "covariates": names(covariates),
            "subject": subject,
            "visit": visit,
            "where": where,
        }
        settled = study_fields(study) | stated(chosen)
        ids = datasets_of(client, [data, *(more or [])])
        suggestion = client.suggest([*ids.values()], **with_ids(settled, ids))
        if as_json:
            print_json(suggestion)
            return
        note(f"dataset: {suggestion.dataset}")
        note_reasons(suggestion)
        print_json(suggestion.study)
