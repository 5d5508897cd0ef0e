"""The operator's services. An enable is answered only once the whole network has accepted or refused it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from dhinf_ros._network.naming import topic
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.transport.messages import COMMANDS, ENABLE


class OperatorServices:
    """`after` is called after each request. Call `send_replies` after the node's events."""

    def __init__(self, ros: Node, node: SubsystemNode, after: Callable[[], None]) -> None:
        self._node = node
        self._after = after
        self._unanswered: list[tuple[str, Callable[[Any], None]]] = []
        for command in COMMANDS:
            service = ros.create_service(Trigger, topic(node.core.name, command), lambda _, response: response)
            # rclpy has no deferred reply that works everywhere: Jazzy's EventsExecutor cannot await a coroutine,
            # and Kilted's spins while it does. So the command is given where the executor hands over the reply.
            service.send_response = partial(self._on_request, command, service.send_response)

    def send_replies(self) -> None:
        """Answer the requests whose outcome is known by now."""
        waiting = self._unanswered
        self._unanswered = []
        for command, respond in waiting:
            if reply := self._node.reply(command):
                respond(Trigger.Response(success=reply.success, message=reply.text))
            else:
                self._unanswered.append((command, respond))

    def _on_request(self, command: str, send_response: Callable[[Any, Any], None], _: Any, header: Any) -> None:
        if COMMANDS[command] == ENABLE and (reply := self._node.reply(command)) and reply.success:
            send_response(Trigger.Response(success=True, message="already enabled"), header)
            return
        self._node.on_command(command)
        self._unanswered.append((command, lambda response: send_response(response, header)))
        self._after()
