"""The machine that a figure comes from."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil


def describe_hardware() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return (
        f"{named[1] if named else platform.processor() or platform.machine()}, "
        f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"load {psutil.getloadavg()[0]:.1f}; {platform.system()}, "
        f"Python {platform.python_version()}, torch {version('torch')}."
    )
