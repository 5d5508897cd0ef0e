"""`dhinf status`: listening to a network, once or until it is interrupted."""

import contextlib
import json
import time
from collections.abc import Iterator

from rclpy.executors import ExternalShutdownException
from rich.console import Console
from rich.live import Live

from dhinf_ros._network.model import Network
from dhinf_ros._report.live import LiveView, Statuses, document_of
from dhinf_ros._ros.calling import operator_node
from dhinf_ros._ros.operator import Operator

_PERIOD = 1.0  # seconds, as that of the nodes' diagnostics


def show(network: Network, ros_arguments: list[str], timeout: float, as_json: bool, watch: bool) -> None:
    """A node that has said nothing for `timeout` seconds is shown as silent."""
    console, view = Console(), LiveView(network)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException), operator_node(ros_arguments) as node:
        operator = Operator(node)
        first_wait = min(timeout, _PERIOD) if watch and not as_json else timeout
        operator.wait_for(network.names, operator.reports.get, first_wait)
        news = _news(operator, network, timeout, watch)
        if as_json:
            for statuses in news:
                print(json.dumps(document_of(statuses)), flush=True)
        elif watch and console.is_terminal:
            with Live(console=console, auto_refresh=False) as live:
                for statuses in news:
                    live.update(view.picture(statuses, plots=True), refresh=True)
        else:
            for statuses in news:
                console.print(view.picture(statuses, plots=watch))


def _news(operator: Operator, network: Network, timeout: float, watch: bool) -> Iterator[Statuses]:
    while True:
        now = time.monotonic()
        heard = {
            name: one.status for name, one in operator.reports.items() if not watch or one.heard_at > now - timeout
        }
        yield {name: heard.get(name) for name in network.names}
        if not watch:
            return
        while time.monotonic() < now + _PERIOD:
            operator.listen()
