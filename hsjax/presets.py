"""Finding the flag files of `experiments/flags/`."""

from pathlib import Path

from hsjax.errors import InputError


def preset_file(name: str) -> Path:
    """Finds a file by its name: in a checkout, or where a wheel has put it."""
    packaged, checkout = Path(__file__).parent / "cli" / "presets", Path(__file__).parents[1] / "experiments" / "flags"
    return (packaged if packaged.is_dir() else checkout) / name


def preset_flag(system: str, name: str) -> str:
    """Returns the `--flagfile` argument of a system's preset."""
    path = preset_file(f"{system}_{name}.flags")
    if not path.is_file():
        known = sorted(p.stem.removeprefix(f"{system}_") for p in path.parent.glob(f"{system}_*.flags"))
        raise InputError(f"{path.stem} is not a preset; {system} has {', '.join(known) or 'none'}")
    return f"--flagfile={path}"
