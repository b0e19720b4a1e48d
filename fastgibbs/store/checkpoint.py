"""A chain's checkpoint: its length, state and running moments in one file, whose replacement commits its draws."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fastgibbs.store.files import PRIVATE, Array, read_archive, write_archive


@dataclass
class Checkpoint:
    """A chain after `iterations` iterations. `m2` is the sum of squared deviations from `mean` over the kept draws."""

    iterations: int
    state: Mapping[str, Array]
    mean: dict[str, Array]
    m2: dict[str, Array]

    @classmethod
    def read(cls, store: Path, chain: int, *members: str) -> Self:
        """Read the length, and the members whose names start as given ("" for all). A new chain has length 0."""
        remedy = "Restore it from a copy, or delete it and call resume() to draw that chain again."
        try:
            arrays = read_archive(_file(store, chain), "iterations", *members, remedy=remedy)
        except FileNotFoundError:
            return cls(0, {}, {}, {})
        state, mean, m2 = (
            {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
            for part in ("state/", "mean/", "m2/")
        )
        return cls(int(arrays["iterations"]), state, mean, m2)

    def write(self, store: Path, chain: int, *, durable: bool) -> None:
        """Replace the chain's checkpoint."""
        parts = {"state": self.state, "mean": self.mean, "m2": self.m2}
        arrays = {f"{part}/{name}": array for part, members in parts.items() for name, array in members.items()}
        # The length goes last, so that an archive whose list of members is cut short cannot pass for whole.
        write_archive(_file(store, chain), {**arrays, "iterations": np.int64(self.iterations)}, durable=durable)


def checkpointed_iterations(store: Path, chains: Iterable[int]) -> list[int]:
    """How far each chain has come, warm-up included."""
    return [Checkpoint.read(store, chain).iterations for chain in chains]


def _file(store: Path, chain: int) -> Path:
    return store / PRIVATE / f"chain-{chain}.npz"
