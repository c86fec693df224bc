"""What a run would take on more cores: its real graph, replayed with measured times."""

import heapq
from graphlib import TopologicalSorter

BYTES_PER_SECOND = 1e9  # into each worker
SCHEDULER_SECONDS = 0.001  # for each task, one after another


def serial_seconds(run):
    """The time for which no graph was running: imports, reading, planning and publishing."""
    graphs = {task["graph"] for task in run.tasks}
    spans = [
        [t[end] for t in run.tasks if t["graph"] == g for end in ("start", "stop")] for g in graphs
    ]
    return run.seconds - sum(max(times) - min(times) for times in spans)


def graph_seconds(tasks, cores):
    """The makespan when each ready task, longest chain first, goes to the next free core."""
    by_key = {task["key"]: task for task in tasks}
    order = list(
        TopologicalSorter({key: task["needs"] for key, task in by_key.items()}).static_order()
    )
    chain = dict.fromkeys(order, 0.0)
    for key in reversed(order):
        chain[key] += by_key[key]["stop"] - by_key[key]["start"]
        for need in by_key[key]["needs"]:
            chain[need] = max(chain[need], chain[key])

    sorter = TopologicalSorter({key: task["needs"] for key, task in by_key.items()})
    sorter.prepare()
    now, dispatched, ready, running = 0.0, 0.0, [], []
    while sorter.is_active():
        for key in sorter.get_ready():
            heapq.heappush(ready, (-chain[key], key))
        while ready and len(running) < cores:
            task = by_key[heapq.heappop(ready)[1]]
            sizes = sorted(by_key[need]["bytes"] for need in task["needs"])
            dispatched = max(dispatched, now) + SCHEDULER_SECONDS
            moving = sum(sizes[:-1]) / BYTES_PER_SECOND  # a task goes to its largest input
            heapq.heappush(
                running, (dispatched + moving + task["stop"] - task["start"], task["key"])
            )
        now, key = heapq.heappop(running)
        sorter.done(key)
    return now
