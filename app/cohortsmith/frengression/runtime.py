"""Process-wide settings for whoever runs the method, and the choice of device."""

import ctypes
import logging
import platform

import torch

from cohortsmith.errors import UnavailableError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8

log = logging.getLogger(__name__)


def configure(threads: int) -> None:
    """Sums depend on the thread count, so a fixed count keeps seeded results the same."""
    torch.set_num_threads(threads)
    if platform.libc_ver()[0] == "glibc":
        # By default each large tensor is mapped afresh, and page faults take half of the time.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**27)
        libc.mallopt(_M_ARENA_MAX, 1)


def choose_device(wanted: str, slot: int = 0) -> torch.device:
    """`wanted` is auto, cpu or cuda. A worker's slots take its working GPUs in turn."""
    count = torch.cuda.device_count() if wanted != "cpu" and torch.cuda.is_available() else 0
    cause = "torch finds no GPU"
    for turn in range(slot, slot + count):
        device = torch.device("cuda", turn % count)
        try:
            _try_kernels(device)
        except RuntimeError as error:
            first_line = str(error).partition("\n")[0].rstrip(".")
            cause = f"torch {torch.__version__} cannot compute on {device} ({first_line})"
            log.warning("a GPU cannot be used", extra={"cause": cause})
        else:
            return device
    if wanted == "cuda":
        raise UnavailableError(
            "no_cuda", f"COHORTSMITH_DEVICE is cuda, but {cause}. Set it to auto or cpu."
        )
    return torch.device("cpu")


def _try_kernels(device: torch.device) -> None:
    """`is_available` is true even of a card for which this build of torch has no kernels."""
    ones = torch.ones(2, 2, device=device)
    (ones @ ones).sum().item()  # cuBLAS has kernels of its own; errors come when a result is read
