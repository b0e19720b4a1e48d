"""Running chains into a store: here in threads, or on an executor's workers."""

from fastgibbs.running.commands import resume, sample

__all__ = ["resume", "sample"]
