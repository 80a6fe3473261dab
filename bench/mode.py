"""What the command line says to every part."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mode:
    """Only a run with the published counts and baselines `draws` over the published plots."""

    quick: bool
    baselines: bool
    draws: bool
