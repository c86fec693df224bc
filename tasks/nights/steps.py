"""What has been made from a night's run, so that the routine can go on from where it stopped."""

import json

from riskcube.store.ownership import write_own
from riskcube.store.publishing import Published
from tasks.results import Output

_FILE = "steps.json"  # in the run's folder, and so gone when that is replaced


class Steps:
    """Which edition of each output goes with a run."""

    def __init__(self, run: Published) -> None:
        self._run, self.have_grown = run, False
        try:
            self._editions = dict(json.loads(run.folder.read(_FILE) or b"{}"))
        except (ValueError, TypeError):
            self._editions = {}

    def has(self, step: str, output: Published | None) -> bool:
        return output is not None and self._editions.get(step) == output.edition

    def record(self, step: str, output: Output) -> Output:
        self._editions[step], self.have_grown = output._published.edition, True
        with self._run.locked() as confirm:
            write_own(self._run.folder, {_FILE: json.dumps(self._editions).encode()}, confirm)
        return output
