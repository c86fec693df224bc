"""What a member may ask, and the queues that keep one member from holding up the others."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

BODY_BYTES = 16 * 2**20
ROWS = 100_000
COLUMNS = 100
RATE = 100.0  # a member's requests a second
BURST_SECONDS = 3  # for which unused requests are saved up
AT_ONCE = 32  # a member's requests under way
UPLOAD_SECONDS = 60
PAGE_ROWS = 1000
REST, LONGEST_REST = 3, 5.0  # after large work while others queue: times its length, and seconds

T = TypeVar("T")
Member = str | None  # None, where the server has no tokens, sees every account


class RefusalError(Exception):
    """A request that gets an HTTP status other than 200."""

    def __init__(
        self, status: int, detail: str, headers: dict[str, str] | None = None, **more: Any
    ) -> None:
        super().__init__(detail)
        self.status, self.headers, self.body = status, headers or {}, {"detail": detail} | more


def too_large(what: str) -> RefusalError:
    return RefusalError(413, f"a request may have at most {what}; split it")


def check_bytes(count: int) -> None:
    if count > BODY_BYTES:
        raise too_large(f"{BODY_BYTES >> 20} MiB")


class Allowances:
    """A token bucket for each member, and a count of its requests under way."""

    def __init__(self, rate: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.rate, self.burst, self._clock = rate, max(rate * BURST_SECONDS, 1), clock
        self._left: dict[Member, tuple[float, float]] = {}
        self._under_way: Counter[Member] = Counter()

    @contextmanager
    def admit(self, member: Member) -> Iterator[None]:
        now = self._clock()
        left, then = self._left.get(member, (self.burst, now))
        left = min(left + (now - then) * self.rate, self.burst)
        if left < 1:
            wait = {"Retry-After": str(math.ceil((1 - left) / self.rate))}
            raise RefusalError(
                429, f"the limit is {self.rate:g} requests a second; slow down", wait
            )
        if self._under_way[member] >= AT_ONCE:
            message = f"the limit is {AT_ONCE} requests at once; wait for their answers"
            raise RefusalError(429, message, {"Retry-After": "1"})
        self._left[member] = left - 1, now
        self._under_way[member] += 1
        try:
            yield
        finally:
            self._under_way[member] -= 1


class Lanes:
    """Small work and large work queue apart, and a member has one place in each queue.

    Small work is mostly Python, for which a second thread would only fight the first. Large work
    fights it too, so a member whose large work got in others' way waits a while before its next.
    """

    def __init__(self) -> None:
        self._small, self._large = ThreadPoolExecutor(1, "small"), ThreadPoolExecutor(2, "large")
        self._places: dict[tuple[Member, bool], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._rested: dict[Member, float] = {}
        self._small_under_way = 0

    async def run(self, member: Member, work: Callable[[], T], *, large: bool = False) -> T:
        async with self._places[member, large]:
            return await (self._run_large(member, work) if large else self._run_small(work))

    async def _run_small(self, work: Callable[[], T]) -> T:
        self._small_under_way += 1
        try:
            return await asyncio.wrap_future(self._small.submit(work))
        finally:
            self._small_under_way -= 1

    async def _run_large(self, member: Member, work: Callable[[], T]) -> T:
        def timed() -> T:
            started = time.monotonic()
            try:
                return work()
            finally:
                ended, crowded = time.monotonic(), self._small_under_way > 1
                self._rested[member] = ended + crowded * min(REST * (ended - started), LONGEST_REST)

        await asyncio.sleep(self._rested.get(member, 0) - time.monotonic())
        return await asyncio.wrap_future(self._large.submit(timed))
