"""What a worker must have before it takes any task of a job, whenever it joins."""

import uuid
from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from distributed import get_worker

from cluster.running import unfit
from riskcube import provenance
from riskcube.findings import InputError
from riskcube.store.folder import CheckedFiles, DamageError, Folder, StorageError
from riskcube.store.history import History
from riskcube.store.segments import INDEX

_admitted: deque[tuple[str, str]] = deque(maxlen=256)  # a worker's address, and a job's token


class RefusedOnWorkerError(Exception):
    """Carries an InputError to the client. Dask would replace one whose message is long."""

    def __str__(self) -> str:
        return "the input was refused"


@dataclass(frozen=True)
class Admission:
    """The client's code, and sight of its `work` folder and of one `segment` of its history."""

    code: dict[str, str]
    token: str
    work: Folder | None
    segment: CheckedFiles | None

    @classmethod
    def of(cls, work: Folder | None, history: History | None = None) -> "Admission":
        token, segment = f"probe-{uuid.uuid4().hex}", None
        if work:
            work.write(token, b"")
        if history and history.segments:
            last = history.segments[-1]
            segment = CheckedFiles(history.folder / last.name, {INDEX: last.index})
            segment.read(INDEX)  # if the client cannot, the store is at fault and not a worker
        return cls(provenance.code(), token, work, segment)

    def fault(self) -> str | None:
        """Why this process cannot take part, if it cannot."""
        here = provenance.code()
        for name, version in self.code.items():
            if here.get(name) != version:
                return f"it has {name} {here.get(name)}, and this client has {version}"
        try:
            if self.work:
                if self.work.read(self.token) is None:
                    return f"it cannot see {self.work}; put the output on storage that all share"
                self.work.write(self.token, b"")
            if self.segment:
                self.segment.read(INDEX)
        except (InputError, StorageError) as error:
            return f"it cannot use the storage: {error}"
        return None

    def run(self, task: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Do the task on this worker, if it is fit."""
        if (ticket := (get_worker().address, self.token)) not in _admitted:
            self._insist()
            _admitted.append(ticket)
        try:
            return task(*arguments, **keywords)
        except DamageError:
            self._insist()  # a file is also missing to a worker that has lost its mount
            raise
        except InputError as error:
            raise RefusedOnWorkerError(error) from None

    def _insist(self) -> None:
        if fault := self.fault():
            raise unfit({get_worker().address: fault})


# Those of the job that this thread is steering, once it has checked its cluster.
ADMISSION: ContextVar[Admission | None] = ContextVar("admission", default=None)
