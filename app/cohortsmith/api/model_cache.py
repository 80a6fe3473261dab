"""Keeps the models that were used last in memory, up to a size."""

import threading
from collections.abc import Callable

from cachetools import LRUCache, cached

from cohortsmith.api import metrics
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.storage.archive import unpack
from cohortsmith.registry.registry import Registry

# Python's objects around even the smallest model, so that their number is bounded too.
_OVERHEAD_BYTES = 2**18


def model_loader(registry: Registry) -> Callable[[str], FittedModel]:
    """Blobs never change, so the cache is never stale. Concurrent requests share one load."""
    cache: LRUCache[object, tuple[FittedModel, int]] = LRUCache(
        registry.settings.model_cache_bytes, getsizeof=lambda entry: entry[1]
    )

    @cached(cache, condition=threading.Condition())
    def load(blob: str) -> tuple[FittedModel, int]:
        data = registry.blobs.get(blob)
        metrics.MODEL_LOADS.inc()
        return unpack(data), len(data) + _OVERHEAD_BYTES

    def model_in(blob: str) -> FittedModel:
        model, _ = load(blob)
        metrics.CACHE_BYTES.set(cache.currsize)
        return model

    return model_in
