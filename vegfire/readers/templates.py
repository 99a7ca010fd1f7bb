"""The ready studies that ship in the package."""

from __future__ import annotations

from pathlib import Path

from vegfire.errors import InputError
from vegfire.readers.text import nearest

STUDIES = Path(__file__).parent.parent / "studies"


def _studies() -> dict[str, Path]:
    return {file.stem: file for file in sorted(STUDIES.glob("*.toml"))}


def listing() -> str:
    """Each name with the first line of its file."""
    return "\n".join(f"{name:14}{file.read_text().splitlines()[0].lstrip('# ')}" for name, file in _studies().items())


def write_template(name: str, folder: Path) -> list[Path]:
    """Copies a study and the files that it names into `folder`, unless that would change a file that is there."""
    studies = _studies()
    if name not in studies:
        near = nearest(name, list(studies))
        raise InputError(
            f"there is no ready study '{name}'; "
            + (f"did you mean {near}?" if near else f"choose {', '.join(studies)}")
        )
    text = studies[name].read_text()
    sources = [studies[name], *(file for file in sorted(STUDIES.iterdir()) if f'= "{file.name}' in text)]
    for source in sources:
        if (folder / source.name).exists() and (folder / source.name).read_bytes() != source.read_bytes():
            raise InputError(f"{folder / source.name} already exists; move it, or name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        (folder / source.name).write_bytes(source.read_bytes())
    return [folder / source.name for source in sources]
