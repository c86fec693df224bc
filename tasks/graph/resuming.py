"""Reusing the blocks that an earlier attempt at the same job finished.

A stage is named after the input, the code and the libraries, so whatever receipts it holds were
written by this very computation.
"""

import json
from collections.abc import Callable

from riskcube.findings import Findings
from riskcube.store.folder import CheckedFiles, Folder
from riskcube.store.manifests import fingerprint
from tasks.graph.core import Receipt


def resumable(out: Folder, work: Folder, name: str, compute: Callable[[], Receipt]) -> Receipt:
    """Reuse what an earlier attempt wrote under `out`, if every file of it is still sound."""
    name = f"receipts/{name}.json"
    receipt = _decode(work.read(name) or b"")
    if receipt is None or any(CheckedFiles(out, receipt.checksums).faults()):
        receipt = compute()
        if not receipt.findings.count:
            work.write(name, _encode(receipt))
    return receipt


def _encode(receipt: Receipt) -> bytes:
    noted = {"checksums": receipt.checksums, "findings": receipt.findings.noted()}
    return json.dumps([fingerprint(noted), noted]).encode()


def _decode(content: bytes) -> Receipt | None:
    """None if the receipt is missing or damaged, which might have cost it a warning."""
    try:
        checksum, noted = json.loads(content)
    except (ValueError, TypeError):
        return None
    if checksum != fingerprint(noted):
        return None
    return Receipt(noted["checksums"], Findings.from_noted(noted["findings"]))
