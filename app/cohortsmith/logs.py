"""One line for each event, with the ids of its request and job, and nothing of the data."""

import logging
import sys
import threading
import traceback
import warnings
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from cohortsmith.settings import Settings

log = logging.getLogger(__name__)


def configure_logging(settings: Settings) -> None:
    """Takes over the process's logging, warnings and uncaught exceptions."""
    style = settings.log_format
    renderer: Processor = structlog.processors.JSONRenderer()
    if style == "text" or (style == "auto" and sys.stderr.isatty()):
        renderer = structlog.dev.ConsoleRenderer(colors=False, pad_event_to=0, sort_keys=False)
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[
                structlog.processors.TimeStamper(fmt="iso", utc=True),
                structlog.stdlib.add_log_level,
                structlog.stdlib.add_logger_name,
                structlog.contextvars.merge_contextvars,
                structlog.stdlib.ExtraAdder(),
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                _without_messages,
                renderer,
            ]
        )
    )
    # Below warnings, libraries log queries and bodies.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    for package in ("cohortsmith", "cohortsmith_workers"):
        logging.getLogger(package).setLevel(settings.log_level.upper())
    sys.excepthook = lambda _, error, __: log.error("crashed", exc_info=error)
    threading.excepthook = lambda caught: log.error("a thread crashed", exc_info=caught.exc_value)
    warnings.showwarning = _log_warning


def _without_messages(_: object, __: str, event: EventDict) -> EventDict:
    """An exception's message may quote a patient's value. Its type and its stack cannot."""
    _, error, _ = event.pop("exc_info", None) or (None, None, None)
    if error is not None:
        event["error"], event["frames"] = type(error).__name__, []
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        seen.append(error)
        event["frames"] += [type(error).__name__] + [
            f"{frame.filename}:{frame.lineno} in {frame.name}"
            for frame in reversed(traceback.extract_tb(error.__traceback__))
        ]
        first = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else None
        error = first or error.__cause__ or error.__context__
    return event


def _log_warning(
    message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    log.warning(category.__name__, extra={"source": f"{filename}:{lineno}"})
