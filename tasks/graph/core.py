"""A Dask graph under construction, and how large inputs reach its tasks."""

import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Generic, TypeVar

from dask.local import get_sync
from dask.task_spec import Task, TaskRef
from distributed import Client

from cluster.running import compute
from riskcube.findings import Findings
from riskcube.store.folder import CheckedFiles, Checksums, Folder
from tasks.admission import ADMISSION, Admission, RefusedOnWorkerError

T = TypeVar("T")


@dataclass
class Receipt:
    """What a task wrote, and what it found on the way."""

    checksums: Checksums = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def joined(cls, *receipts: "Receipt") -> "Receipt":
        whole = cls({name: sha for receipt in receipts for name, sha in receipt.checksums.items()})
        whole.findings.extend(*(receipt.findings for receipt in receipts))
        return whole


@dataclass(frozen=True)
class WorkFile(Generic[T]):
    """A value left in the job's work folder, so that the graph holds only its name.

    Unlike scattered data it outlives any worker. It is unpickled only if its checksum, which
    travels in the graph, matches.
    """

    folder: Folder
    checksum: str

    @classmethod
    def pack(cls, folder: Folder, value: T) -> "WorkFile[T]":
        content = pickle.dumps(value, protocol=5)
        draft = f"parcels/{uuid.uuid4().hex}"
        return cls(folder / draft, folder.write(f"{draft}/value", content)[f"{draft}/value"])

    def open(self) -> T:
        """For a value that many tasks share, and none changes: each process unpacks it once."""
        value: T = _unpack(self.folder, self.checksum)
        return value

    def read(self) -> T:
        """For a value that is needed once, and should not linger."""
        value: T = _unpack.__wrapped__(self.folder, self.checksum)
        return value


@lru_cache(maxsize=4)
def _unpack(folder: Folder, checksum: str) -> Any:
    return pickle.loads(CheckedFiles(folder, {"value": checksum}).read("value"))


class Graph:
    """Tasks, and those of them whose receipts come back to the client."""

    def __init__(self) -> None:
        self.tasks: dict[Hashable, Task] = {}
        self.reported: list[TaskRef] = []
        self._token = uuid.uuid4().hex  # two jobs on one cluster share nothing
        self._numbers: Counter[str] = Counter()

    def add(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        name = function.__name__.strip("_")
        key = (f"{name}-{self._token}", self._numbers[name])
        self._numbers[name] += 1
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def report(self, function: Callable[..., Receipt], *arguments: Any) -> TaskRef:
        self.reported.append(self.add(function, *arguments))
        return self.reported[-1]

    def run(self, client: Client | None, label: str, *wanted: TaskRef) -> tuple[Receipt, list[Any]]:
        """All receipts as one, and the results wanted. With no client, it runs in this thread."""
        keys: list[Any] = [ref.key for ref in (*self.reported, *wanted)]
        if client:
            try:
                results = compute(client, self._for_admitted_workers(), keys, label)
            except RefusedOnWorkerError as refused:
                raise refused.args[0] from None
        else:
            results = get_sync(self.tasks, keys)
        count = len(self.reported)
        return Receipt.joined(*results[:count]), list(results[count:])

    def _for_admitted_workers(self) -> dict[Hashable, Task]:
        """The tasks, each of which first makes sure that its worker is fit for this job."""
        admission = ADMISSION.get() or Admission.of(None)
        return {
            key: Task(key, admission.run, task.func, *task.args, **task.kwargs)
            for key, task in self.tasks.items()
        }
