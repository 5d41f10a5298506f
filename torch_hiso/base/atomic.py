"""Writing a file so that a reader sees all of it or none."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4


@contextmanager
def atomic_write(path: Path, is_private: bool = False) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.{uuid4().hex}.partial")
    try:
        with open(partial, "wb", opener=private_opener if is_private else None) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path, pattern: str) -> None:
    """Delete what killed processes left of the files in `folder` that match a glob."""
    name = f".{Path(pattern).name}.{'[0-9a-f]' * 32}.partial"
    for path in folder.glob(str(Path(pattern).with_name(name))):
        path.unlink(missing_ok=True)


def private_opener(path: str, flags: int) -> int:
    """For `open`: a file that it makes can be read by its owner alone."""
    return os.open(path, flags, 0o600)
