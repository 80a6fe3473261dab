"""What a power job runs."""

from collections.abc import Callable

import torch

from cohortsmith.analysis.power.design import check_trial
from cohortsmith.analysis.power.simulation import simulate_power
from cohortsmith.model.storage.archive import unpack
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.spec.power import PowerRequest


def run_power(
    registry: Registry,
    attempt: Attempt,
    order: Document,
    device: torch.device,
    progress: Callable[[str, float], None],
) -> None:
    request = PowerRequest.model_validate({k: v for k, v in order.items() if k != "model"})
    version = registry.versions.get(order["model"])
    model = unpack(registry.blobs.get(version.blob))
    trial = check_trial(model, request, registry.settings.max_subjects)
    result = simulate_power(model, version.ref, trial, progress)
    result.warnings += version.warnings
    with registry.database.write() as session:
        attempt.succeed(session, result.model_dump(mode="json"))
