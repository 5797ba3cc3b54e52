"""Write a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: Path, data: bytes) -> None:
    """Write beside the file and then take its place, so that a failure leaves the old one."""
    target = path.resolve()
    is_replaceable = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    if not (is_replaceable and os.access(target.parent, os.W_OK)):
        path.write_bytes(data)  # to a pipe or a device, or else for the system's own error
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
