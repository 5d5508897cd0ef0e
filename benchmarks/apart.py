"""Running one site per subsystem in one process, to see what crosses between them."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Receive, Send, Steps

Traffic = list[tuple[str, str, Array, int]]
"""Sender, receiver, payload, and the length of the longest chain of messages that ends in this one."""


def run_apart(steps: Mapping[str, Steps[Any]]) -> tuple[dict[str, Any], Traffic]:
    queues: dict[tuple[str, str], deque[tuple[Array, int]]] = defaultdict(deque)
    requests: dict[str, Send | Receive | None] = dict.fromkeys(steps)
    hops, ready, results, traffic = dict.fromkeys(steps, 0), deque(steps), {}, []
    while ready:
        name = ready.popleft()
        while name not in results:
            request, value = requests[name], None
            if isinstance(request, Receive):
                if not queues[request.peer, name]:
                    break
                value, chain = queues[request.peer, name].popleft()
                hops[name] = max(hops[name], chain)
            elif request:
                traffic.append((name, request.peer, request.payload.copy(), hops[name] + 1))
                queues[name, request.peer].append(traffic[-1][2:])
                ready.append(request.peer)
            try:
                requests[name] = steps[name].send(value)
            except StopIteration as stop:
                results[name] = stop.value
    if len(results) < len(steps):
        raise RuntimeError(f"deadlock: {set(steps) - set(results)} still wait")
    return results, traffic
