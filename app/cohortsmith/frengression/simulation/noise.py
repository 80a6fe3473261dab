"""Randomness for simulation, addressed by name so that no draw depends on what else is asked."""

import zlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.numerics import normal

_BITS = 23  # a float32's fraction
_ONE = np.float32(1).view(np.uint32)
_SOBOL_WIDTH = 96  # later dimensions are hardly more even than random ones


@dataclass(frozen=True)
class Noise:
    """The noise of one block of `rows` subjects: a pure function of seed, block and name."""

    seed: int
    block: int
    rows: int
    scope: str = ""

    def within(self, scope: str) -> "Noise":
        """Noise independent of this one, for a part such as one visit or one clone."""
        return replace(self, scope=f"{self.scope}/{scope}")

    def uniform(self, name: str, columns: int) -> Tensor:
        """[columns, rows], strictly between 0 and 1."""
        count = columns * self.rows
        # NumPy promises stable output for raw bits, but not for its distributions.
        words = self._bits(name).random_raw((count + 1) // 2).view(np.uint32)[:count]
        # As the fraction of a float between 1 and 2, then moved down to the middle of its cell.
        words >>= 32 - _BITS
        words |= _ONE
        cells = torch.from_numpy(words.view(np.float32))
        return cells.sub_(1 - 0.5 / 2**_BITS).view(columns, self.rows)

    def normal(self, name: str, columns: int) -> Tensor:
        return normal.quantile(self.uniform(name, columns))

    def order(self, name: str) -> Tensor:
        """A random permutation of the rows."""
        # Sorting keys that end in their row's number is quicker than sorting the numbers by key.
        keys, low = self._bits(name).random_raw(self.rows), self.rows.bit_length()
        keys >>= low
        keys <<= low
        keys |= np.arange(self.rows, dtype=np.uint64)
        keys.sort()
        return torch.from_numpy((keys & (2**low - 1)).view(np.int64))

    def _bits(self, name: str) -> np.random.PCG64:
        stream = zlib.crc32(f"{self.scope}/{name}".encode())
        return np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(stream, self.block)))


@dataclass(frozen=True)
class SobolNoise(Noise):
    """Randomly shifted Sobol points: each row is uniform, and averages converge sooner.

    Blocks are independent, so their spread measures the error. `rows` is a power of two.
    """

    def uniform(self, name: str, columns: int) -> Tensor:
        even = min(columns, _SOBOL_WIDTH)
        shift = torch.from_numpy(self._bits(f"{name}/shift").random_raw(even).view(np.int64))
        # Names share the points, so each name takes them in an order of its own.
        order = self.order(f"{name}/order").expand(even, -1)
        cells = _sobol_cells(self.rows)[:even].gather(1, order)
        points = ((cells ^ (shift[:, None] & (2**_BITS - 1)).int()) + 0.5) / 2**_BITS
        return torch.cat([points, super().uniform(name, columns - even)])


@dataclass(frozen=True)
class MemberNoise(Noise):
    """Sobol noise for rows laid out as [members, points, copies]. Copies share their noise.

    Members that are `alike` share it too, so that they differ only by their weights.
    """

    members: int = 1
    copies: int = 1
    alike: bool = True

    def uniform(self, name: str, columns: int) -> Tensor:
        points = self.rows // (self.members * self.copies)
        even = SobolNoise(self.seed, self.block, points, self.scope)
        sets = [
            even.uniform(f"{name}/{k}", columns) for k in range(1 if self.alike else self.members)
        ]
        return torch.stack(sets, 1)[..., None].expand(-1, self.members, -1, self.copies).flatten(1)

    def order(self, name: str) -> Tensor:
        """One that gives all copies of a subject to the same member."""
        share = self.rows // self.members
        subjects = Noise(self.seed, self.block, share, self.scope).order(name)
        copies = subjects[:, None] + share * torch.arange(self.members)
        return copies.view(self.members, share).T.flatten()


@dataclass(frozen=True)
class PathNoise(Noise):
    """For rows laid out as [paths, subjects]. A subject's paths are a Latin hypercube, shifted at
    random, so that their average converges sooner and subjects' errors are independent.
    """

    paths: int = 1

    def uniform(self, name: str, columns: int) -> Tensor:
        shifts = Noise(self.seed, self.block, self.rows // self.paths, self.scope)
        keys = replace(shifts, rows=self.paths).uniform(f"{name}/strata", columns)
        points = keys.argsort(1)[:, :, None] / self.paths + shifts.uniform(name, columns)[:, None]
        return points.frac().flatten(1).clamp(2**-_BITS, 1 - 2**-_BITS)


@lru_cache(maxsize=8)
def _sobol_cells(rows: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(_SOBOL_WIDTH, scramble=True, seed=0)
    points: Tensor = engine.draw(rows, dtype=torch.float64)
    return points.T.mul(2**_BITS).int().contiguous()


def split_among_members(order: Tensor, members: int) -> tuple[Tensor, Tensor]:
    """Rows laid out member by member, a few doubled to even the shares; and each row's place."""
    rows = len(order)
    share = -(-rows // members)
    arranged = np.resize(order.numpy(), (share, members)).T.ravel()
    places = np.empty(rows, np.int64)
    places[order.numpy()] = np.arange(members * share).reshape(members, share).T.ravel()[:rows]
    return torch.from_numpy(arranged), torch.from_numpy(places)


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """`table[..., rows, :]`, for a table that is stored column by column, and stays so."""
    return torch.from_numpy(table.mT.numpy().take(rows.numpy(), -1, mode="clip")).mT
