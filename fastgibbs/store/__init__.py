"""The Zarr store of a run: its layout, its writers and its reader. docs/store.md describes the format."""

from fastgibbs.store.reader import StoreReader

__all__ = ["StoreReader"]
