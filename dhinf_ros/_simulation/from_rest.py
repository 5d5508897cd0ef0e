"""The measured gain of a controller, in a closed loop of its own: from rest, with no scenario and no set point."""

import numpy as np

from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.runtime.actuator import Actuator
from dhinf_ros._controller.runtime.stepping import Stepper, step_together
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import Plant
from dhinf_ros._protocol.phases.experiment import generator
from dhinf_ros._simulation.gain_meter import GainMeter
from dhinf_ros._simulation.simulator import Simulator


def gain_from_rest(
    network: Network, plant: Plant, controller: Controller, steps: int, seed: int, loss: float = 0.0
) -> float | None:
    """|z| / |(w, v)| over `steps` samples, in each of which a message is lost with the probability `loss`.

    The controller must have the network file's operating point, which is where the plant rests.
    """
    simulator = Simulator(network, plant, seed)
    simulator.rest(exogenous=False)
    meter = GainMeter(simulator, controller._structures)
    parts = {name: controller._parts[name] for name in network.names}
    steppers = {name: Stepper(part) for name, part in parts.items()}
    actuators = {name: Actuator(own) for name, own in network.subsystems.items()}
    chances = {name: generator(seed, name, "loss") for name in parts}
    y0 = {name: part.structure.C @ part.point[: part.structure.n] for name, part in parts.items()}
    for name, actuator in actuators.items():
        actuator.last = simulator.u0[simulator.us[name]]
    for _ in range(steps):
        measured = simulator.measured()
        y = {name: measured[simulator.ys[name]] - y0[name] for name in parts}
        lost = {name: {other for other in network.graph[name] if chances[name].random() < loss} for name in parts}
        for name, wanted in step_together(steppers, y, controller._claim.exchanges, lost).items():
            u0 = simulator.u0[simulator.us[name]]
            u = actuators[name].limited(u0 + wanted)
            if actuators[name].saturated:
                steppers[name].advance(u - u0, u0 + wanted - u)
            else:
                steppers[name].advance()
        inputs = np.concatenate([actuator.last for actuator in actuators.values()])
        meter.add(inputs)
        simulator.step(inputs)
    return meter.gain
