"""A client for a cohortsmith server. It speaks HTTP alone, and imports no torch."""

from cohortsmith.client.client import Client
from cohortsmith.client.errors import (
    ApiError,
    ClientError,
    IncompleteError,
    JobFailedError,
    UnreachableError,
    WaitTimeoutError,
)
from cohortsmith.client.records import (
    Benchmark,
    Column,
    Dataset,
    Download,
    Effects,
    Job,
    Margins,
    Model,
    Power,
    Version,
)
from cohortsmith.client.streams import Batches

__all__ = [
    "ApiError",
    "Batches",
    "Benchmark",
    "Client",
    "ClientError",
    "Column",
    "Dataset",
    "Download",
    "Effects",
    "IncompleteError",
    "Job",
    "JobFailedError",
    "Margins",
    "Model",
    "Power",
    "UnreachableError",
    "Version",
    "WaitTimeoutError",
]
