"""Nodes tour a plant whose gain varies, schedule it, and widen the schedule under control."""

import numpy as np
import pytest
from world import World, everyday_keys

from dhinf_ros._protocol.change.request import ChangeOptions, ChangeRequest
from dhinf_ros._protocol.design import NodeDesign


class CurvedWorld(World):
    def step(self):
        self.B = np.exp(0.5 * self.x)
        super().step()


def test_nodes_tour_schedule_remark_on_a_far_set_point_and_widen_under_control():
    keys = everyday_keys(excitation="auto", schedule="x") | {"accept": "approximate"}
    world = CurvedWorld(keys=keys, samples=900).enabled("collecting")
    assert world.run(200, lambda: world.all_in("controlling"))
    host = world.hosts["a"]
    low, high = host.node.core.design.part.schedule.axis.ends
    assert low > -0.7 and high > 1.2, "the tour was cut short on its way down"
    assert host.request({"x": 1.0}).remark == ""
    answers = [world.hosts[name].request({"x": -1.2}) for name in "abc"]
    assert answers[0].refusal == "" and "a/x = -1.2 is outside of the logged" in answers[0].remark
    world.run(20)
    assert world.x == pytest.approx(-1.2, abs=0.05)

    request = ChangeRequest(world.network, ChangeOptions(number=7, redesign=True, samples=500))
    for node in world.nodes:
        node.on_change_request(request)
    world.run(150, lambda: not world.nodes[0].change.under_way)
    assert host.node.status().revision.stage == "switched", host.node.status().revision
    design = host.node.core.design
    wider = design.part.schedule.axis.ends
    assert wider[0] < -1.2 and wider[1] > 1.2
    world.run(10)
    assert world.all_in("controlling") and world.x == pytest.approx(-1.2, abs=0.05)
    restored = NodeDesign.from_document(design.document(), world.network, "a").part
    assert np.array_equal(restored.at_knots[3].nearby.centers["b"], design.part.at_knots[3].nearby.centers["b"])
