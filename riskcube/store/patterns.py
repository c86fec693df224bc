"""Patterns of folders, such as june/*, on a disk or an object store."""

import os
from fnmatch import fnmatchcase

from riskcube.store.folder import Folder


def is_pattern(text: str) -> bool:
    """A path that exists is none, whatever is in its name."""
    parent, name = _split(text)
    if not name or os.path.lexists(text):
        return False
    return bool(set(name) & set("*?[")) or is_pattern(parent)


def expand(pattern: str) -> list[Folder]:
    """What it matches, but for hidden names."""
    if not is_pattern(pattern):
        return [Folder.at(pattern)]
    parent, wanted = _split(pattern)
    return [
        Folder.at(f"{folder}/{name}")
        for folder in expand(parent)
        for name in folder.children()
        if fnmatchcase(name, wanted) and not name.startswith(".")
    ]


def would_match(pattern: str, folder: Folder) -> bool:
    """Whether or not the folder exists."""
    if not is_pattern(pattern):
        return Folder.at(pattern) == folder
    (parent, wanted), (above, name) = _split(pattern), _split(folder.location)
    return fnmatchcase(name, wanted) and would_match(parent, Folder(above))


def _split(text: str) -> tuple[str, str]:
    return os.path.split(text.rstrip("/"))
