"""Finding out, before any work is lost, whether a file system can hold checkpoints and caches."""

import os
import tempfile
from pathlib import Path

from hsjax.errors import InputError

_ADVICE = (
    "use a local disk, NFS (such as Filestore), Lustre, or gcsfuse on a bucket with a hierarchical namespace; "
    "for another bucket, train on a local disk and copy the folder afterwards"
)


def require_folder_renames(path: Path) -> None:
    """Tries, in or above `path`, the step that completes each checkpoint: renaming a folder that holds a file."""
    parent = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.is_dir())
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".hsjax-", dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"{path}: could not be written ({error.strerror or error})") from error
    with scratch as name:
        try:
            (before := Path(name, "before")).mkdir()
            (before / "file").touch()
            os.replace(before, Path(name, "after"))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"{path}: its file system cannot rename a folder ({cause}); {_ADVICE}") from error
