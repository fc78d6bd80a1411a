"""Noticing that a user's system was edited after a run folder began."""

import platform
from pathlib import Path

from hsjax.errors import InputError
from hsjax.io.cache.user_code import fingerprint_user_code
from hsjax.training.system import System

Code = dict[str, str]


def code_of(system: System) -> Code:
    """Returns a hash of the user's code that a system reaches, and the Python that it holds for. hsjax's has none."""
    digest = fingerprint_user_code(type(system), type(system.front_end))
    return {"hash": digest, "python": ".".join(platform.python_version_tuple()[:2])} if digest else {}


def is_edited(stored: Code, code: Code) -> bool:
    """Tells whether the code is known to differ. Runs of release 0.3 and before stored no hash."""
    return bool(stored and code) and stored["python"] == code["python"] and stored["hash"] != code["hash"]


def edit_warnings(folder: Path, stored: Code, code: Code, *, allow_edits: bool) -> list[str]:
    """Refuses to go on with models that other code has trained, unless that is allowed."""
    if stored and code and stored["python"] != code["python"]:
        return [f"the run began under Python {stored['python']}, so an edit to the system's code would go unnoticed"]
    if not is_edited(stored, code):
        return []
    if not allow_edits:
        raise InputError(
            f"{folder}: its models were trained by other code, as the system, its network or a value that they use "
            "has been edited; choose another --workdir, or give --allow_edits if the edit cannot change the results"
        )
    return ["the system's code was edited after the run began"]
