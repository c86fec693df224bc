"""The JSON documents that publish a run or a version of a store."""

import json
from typing import Any

from riskcube.findings import InputError
from riskcube.store.folder import DamageError, Folder, digest

FORMAT_VERSION = 4  # the newest that this release reads
Manifest = dict[str, Any]


def fingerprint(content: Any) -> str:
    return digest(json.dumps(content, sort_keys=True).encode())


def encode(kind: str, content: Manifest, format_version: int = 1) -> bytes:
    """The document, with a checksum of its own so that damage to it is found too.

    Give the oldest `format_version` that can hold it, so that older releases read what they can.
    """
    body = {"format": "riskcube", "format_version": format_version, "kind": kind} | content
    body.pop("checksum", None)
    return json.dumps(body | {"checksum": fingerprint(body)}, indent=1).encode()


def read(folder: Folder, name: str) -> Manifest | None:
    """The document, or None if there is none of ours."""
    content = folder.read(name)
    if content is None:
        return None
    damaged = DamageError(f"{folder}/{name} is damaged; restore it from a backup, or rerun")
    try:
        body = json.loads(content)
    except ValueError:
        raise damaged from None
    if not isinstance(body, dict) or body.get("format") != "riskcube":
        return None
    version = body.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to version"
            f" {FORMAT_VERSION}; upgrade riskcube"
        )
    if body.pop("checksum", None) != fingerprint(body):
        raise damaged
    return body
