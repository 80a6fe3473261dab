"""What a fit job runs."""

import logging

import torch

from cohortsmith import __version__
from cohortsmith.analysis.answering import answer
from cohortsmith.errors import InvalidError
from cohortsmith.frengression.fit import Progress
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.storage.archive import pack, unpack
from cohortsmith.model.trial.fitting import fit_trial
from cohortsmith.model.trial.preparation import prepare_trial
from cohortsmith.model.trial.reading import Upload
from cohortsmith.registry.answers import question_of
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Lineage, VersionContent
from cohortsmith.spec.queries import EffectsRequest
from cohortsmith.spec.study import FitRequest
from cohortsmith_workers.private import fit_private_version

log = logging.getLogger(__name__)


def run_fit(
    registry: Registry, attempt: Attempt, order: Document, device: torch.device, report: Progress
) -> None:
    request = FitRequest.model_validate(order)
    report("reading", 0.0)
    lineage = Lineage(
        study=request.study,
        job=attempt.job,
        seed=request.seed,
        settings=request.training,
        device="cpu" if request.privacy else device.type,
        release=__version__,
    )
    if request.privacy:
        model, content = fit_private_version(registry, request, lineage, report)
    else:
        model, content = _fit(registry, request, device, lineage, report)
    report("saving", 0.99)
    content.rules, data = model.rule_summaries, pack(model)
    answers = _default_effects(data) if registry.settings.automatic_effects else None
    registry.versions.create(
        attempt, request.model, content, data, draft=request.draft, answers=answers
    )


def _default_effects(data: bytes) -> dict[str, str]:
    """Of the model as it is stored, which is the one that the API would ask."""
    try:
        return {question_of(EffectsRequest()): answer(unpack(data), EffectsRequest(), "body")}
    except InvalidError:  # it has no outcome, or no default contrast
        return {}
    except Exception:  # no reason to lose a fit, which may have been paid for
        log.exception("default effects failed")
        return {}


def _fit(
    registry: Registry,
    request: FitRequest,
    device: torch.device,
    lineage: Lineage,
    report: Progress,
) -> tuple[FittedModel, VersionContent]:
    dataset, load = registry.datasets.open(request.dataset)
    main, open_dataset = Upload.of(dataset, load), Upload.opener(registry.datasets.open)
    trial = prepare_trial(request.study, request.training, main, open_dataset, registry.settings)
    prepared = trial.cohort
    model, warnings = fit_trial(
        trial, request.training, seed=request.seed, device=device, report=report
    )
    lineage.dataset, lineage.dataset_sha256 = dataset.id, dataset.sha256
    lineage.subjects_used, lineage.subjects_dropped = model.subjects, prepared.dropped
    return model, VersionContent(
        description=request.description,
        study=prepared.study,
        warnings=prepared.warnings + warnings,
        lineage=lineage,
    )
