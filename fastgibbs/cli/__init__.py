"""The command line. Nothing numerical is imported until a command runs, so that `--help` answers at once."""

from fastgibbs.cli.parser import main

__all__ = ["main"]
