"""Process-wide settings for whoever runs the method, and the choice of device."""

import ctypes
import platform

import torch

from cohortsmith.errors import UnavailableError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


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
    """`wanted` is auto, cpu or cuda. A worker's slots take its GPUs in turn."""
    if wanted != "cpu" and torch.cuda.is_available():
        return torch.device("cuda", slot % torch.cuda.device_count())
    if wanted == "cuda":
        raise UnavailableError(
            "no_cuda", "COHORTSMITH_DEVICE is cuda, but torch finds no GPU. Set it to auto or cpu."
        )
    return torch.device("cpu")
