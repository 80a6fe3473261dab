"""A block is freed as soon as it is read.

The garbage collector counts objects and not bytes, so arrays in a reference cycle pile up.
"""

import gc
import tarfile
from functools import partial

import polars as pl
import pytest

from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.predictions import Predictions
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.model.linked.drawing import ModelTables
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.sampling.tables import TableCohorts
from cohortsmith.model.storage.archive import unpack
from cohortsmith.spec.queries import PredictionsRequest, SampleRequest
from tests.compatibility.frozen import RELEASES

# Other tests' threads may leave garbage of their own.
DRAWING = tuple(f"cohortsmith.{name}" for name in ("model", "rules", "frengression", "analysis"))


def stored(name):
    with tarfile.open(RELEASES / "0.2.0" / "catalogue" / "files.tar.xz") as files:
        return unpack(files.extractfile(f"archives/{name}.zip").read())


def left_in_cycles(stream):
    """The types of the objects that only the garbage collector would free."""
    stream()  # fills the model's caches
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        stream()
        gc.collect()
        return {type(each) for each in gc.garbage if type(each).__module__.startswith(DRAWING)}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize("name", ["narrow", "whole", "whole-visits"])
def test_of_a_cohort(name):
    cohort = partial(Cohort, stored(name), SampleRequest(n=50), 1, "body")
    assert left_in_cycles(lambda: list(cohort().batches())) == set()


@pytest.mark.slow
def test_of_linked_tables():
    model, request = stored("linked"), SampleRequest(n=50, table="*")
    cohorts = partial(TableCohorts, model, ModelTables(model), request, 1, "body")
    assert left_in_cycles(lambda: [list(t.batches()) for t in cohorts().tables.values()]) == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["varying", "whole", "ward"])
def test_of_predictions(name):
    model = stored(name)
    rows = pl.DataFrame(next(Cohort(model, SampleRequest(n=20), 1, "body").batches()))
    subjects = Subjects(model, SubjectTable.of(rows), None, "body")
    predictions = Predictions(model, subjects, PredictionsRequest(subjects="ds_0"), "body")
    assert left_in_cycles(lambda: list(predictions.batches())) == set()
