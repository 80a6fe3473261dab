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
    Budget,
    Charge,
    Column,
    Dataset,
    Download,
    Effects,
    Job,
    Margins,
    Model,
    Power,
    PrivacyOptions,
    Reason,
    Rule,
    Suggestion,
    Version,
)
from cohortsmith.client.scores import Score, Scores
from cohortsmith.client.streams import Batches

__all__ = [
    "ApiError",
    "Batches",
    "Benchmark",
    "Budget",
    "Charge",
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
    "PrivacyOptions",
    "Reason",
    "Rule",
    "Score",
    "Scores",
    "Suggestion",
    "UnreachableError",
    "Version",
    "WaitTimeoutError",
]
