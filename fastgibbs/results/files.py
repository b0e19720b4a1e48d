"""Writing a user's file whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastgibbs.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when all went well, so that no reader sees half a file."""
    draft = path.with_name(f".partial.{path.name}") if path.name else path
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(b"")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from error
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
