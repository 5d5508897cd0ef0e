"""Each of the events of docs/faults.md."""

import numpy as np
import pytest
from world import LIMIT, NAMES, PEER_TIMEOUT, PLANT, SAFE, STATE_LIMIT, TS, World, network_keys

from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.transport.messages import CONTROL

PHASES = ["collecting", "solving", "controlling"]


def at_phase(phase, **options):
    world = World(deployed=phase == "controlling", **options)
    world.job_time = lambda: 0.02
    world.enabled(phase).run(0.8)
    assert world.all_in(phase)
    return world


def test_nothing_is_commanded_before_enable():
    world = World().start()
    world.run(5)
    assert world.all_in("waiting")
    assert not any(host.commands for host in world.hosts.values())


def test_nodes_start_in_any_order_and_at_any_delay():
    world = World().start("c")
    assert "waiting for b" in world.ask("enable", "c").text
    for name in "ab":
        world.run(30)
        world.start(name)
    world.reach("controlling")


def test_a_node_that_never_starts_is_named():
    world = World(keys=network_keys(runtime={"start_timeout": 5})).start("a", "b")
    world.run(0.5)
    world.operator("enable")
    world.reach("safe", 6)
    assert all("waiting for" in node.order.cause for node in world.nodes)
    assert world.hosts["b"].node.status().lacking == "waiting for c"


@pytest.mark.parametrize("phase", PHASES)
def test_stop_reaches_every_node(phase):
    world = at_phase(phase)
    world.operator("stop", "c")
    world.assert_safe("stop requested at c", within=0.05)


def test_a_stop_at_a_fresh_node_beats_an_earlier_enable():
    world = World().start("a", "b")
    for command in ("enable", "stop", "enable"):
        world.run(0.5)
        world.operator(command)
    world.start("c").operator("stop", "c")
    world.run(5)
    assert not any(node.order.active for node in world.nodes)


@pytest.mark.parametrize("phase", PHASES)
def test_stale_state(phase):
    world = at_phase(phase)
    world.hosts["b"].sensor = lambda x: None
    world.assert_safe("b: the state x is stale", within=7 * TS)


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_state_not_finite(phase, value):
    world = at_phase(phase)
    world.run(2 * TS)
    values = iter([value] * 3)
    world.hosts["a"].sensor = lambda x: next(values, x)
    world.run(4 * TS)
    assert all(node.order.active for node in world.nodes)
    values = iter([value] * 4)
    world.assert_safe("a: the state x is not finite", within=5 * TS)


def test_with_no_glitch_allowed_one_is_a_fault():
    world = World(keys=network_keys(runtime={"max_glitches": 0})).enabled()
    world.run(1)
    values = iter([np.nan])
    world.hosts["a"].sensor = lambda x: next(values, x)
    world.assert_safe("a: the state x is not finite", within=2 * TS)


@pytest.mark.parametrize("phase", PHASES)
def test_state_limit(phase):
    world = at_phase(phase)
    world.x[2] = 2 * STATE_LIMIT
    # No plant jumps so far, so a controller bridges it at first.
    world.assert_safe("outside its limits", within=(5 if phase == "controlling" else 2) * TS)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda message: message._replace(payload=message.payload[:-1]), "wrong size"),
        (lambda message: message._replace(payload=message.payload * np.nan), "not finite"),
        (lambda message: message._replace(fingerprint=1), "another run"),
    ],
)
def test_bad_message(change, cause):
    world = at_phase("controlling")
    world.tamper = lambda sender, peer, message: (
        change(message) if sender == "a" and message.kind == CONTROL else message
    )
    world.assert_safe(cause, within=2 * TS)


def test_messages_of_an_earlier_epoch_are_ignored():
    world, old = at_phase("controlling"), []
    world.tamper = lambda sender, peer, message: old.append((peer, message)) or message
    world.run(1)
    world.tamper = None
    world.operator("stop")
    world.reach("safe").operator("enable")
    world.reach("controlling")
    for peer, message in old:
        world.deliver(peer, message._replace(payload=message.payload * (1 if message.kind != CONTROL else np.nan)))
    world.run(1)
    assert len(old) > 20 and world.all_in("controlling")


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("jump", [-5.0, 5.0])
def test_clock_jump(phase, jump):
    world = at_phase(phase)
    world.hosts["c"].offset = jump
    world.assert_safe("clock", within=2 * TS)


def test_clocks_that_differ():
    world = World().start()
    world.hosts["a"].offset = 0.3
    world.run(0.5)
    world.operator("enable")
    world.reach("safe", 1)
    assert all("the clock of a is 0." in node.order.cause for node in world.nodes)


@pytest.mark.parametrize("phase", PHASES)
def test_killed_node_is_named_and_rejoins(phase):
    world = at_phase(phase)
    world.kill("c")
    world.assert_safe("message from c", within=PEER_TIMEOUT + 2 * TS)
    world.start("c").run(1)
    assert not world.hosts["c"].commands
    world.operator("enable", "b")
    world.reach("controlling")
    assert any(row[0] == "collecting" for row in world.hosts["c"].rows) == (phase != "controlling")


def test_quick_restart_is_noticed():
    world = at_phase("controlling", link_loss="any")
    world.kill("c")
    world.start("c").run(1)
    assert all("c was restarted" in node.order.cause for node in world.nodes)
    assert not world.hosts["c"].commands and list(world.u[:2]) == [SAFE, SAFE]


@pytest.mark.parametrize("link_loss", ["none", "any"])
def test_partition(link_loss):
    world = at_phase("controlling", link_loss=link_loss)
    world.cut = {"c"}
    world.run(8 * TS)
    assert world.all_in("controlling" if link_loss == "any" else "safe")
    world.assert_safe("no message from" if link_loss == "any" else "missed 5 deadlines in a row", within=PEER_TIMEOUT)
    world.cut = set()
    world.run(1)
    assert world.all_in("safe")
    world.operator("enable")
    world.reach("controlling")


def test_lost_controller_messages_never_delay_a_command_past_its_deadline():
    world = at_phase("controlling", link_loss="any")
    world.loss = 0.3
    world.run(20)
    assert world.all_in("controlling")
    for node in world.nodes:
        assert node.core.results.counters.misses > 20
        assert max(node.core.results.counters.latencies) <= 0.5 * TS + 1e-9


def test_the_solve_survives_loss_duplication_and_reordering():
    calm, rough = World(link_loss="any").enabled("solving"), World(link_loss="any").enabled("solving")
    rough.loss, rough.duplication, rough.jitter = 0.3, 0.3, 0.08
    first, second = (world.reach("controlling", 200).nodes[0].core.design for world in (calm, rough))
    assert second.claim.gamma == pytest.approx(first.claim.gamma, rel=0.01)


def test_a_long_solve_delays_no_sample_and_the_baseline_holds_an_unstable_plant():
    world = World(keys=network_keys(baseline={"gains": {"u": {"x": -0.7}}}))
    world.A += 0.3 * np.eye(3)
    world.job_time = lambda: 0.5
    world.enabled("solving").run(10)
    assert world.all_in("solving") and np.abs(world.x).max() < 0.1
    assert np.diff([time for time, _ in world.hosts["b"].commands]).max() < 1.01 * TS
    world.reach("controlling", 600).run(3)
    assert np.abs(world.x).max() < 0.1


def test_a_solve_that_takes_too_long():
    world = World(keys=network_keys(runtime={"solve_timeout": 3}))
    world.job_time = lambda: 1.0
    world.enabled("solving").assert_safe("ran out of time in the phase solving", within=4)


def test_data_that_support_no_certificate():
    world = World(keys=network_keys() | {"noise": {"model": "energy", "bound": 5}})
    world.enabled("solving").assert_safe("the data support no certificate", within=20)
    assert world.rules.armings == 0 and world.nodes[0].order.code == 3


def test_a_damaged_saved_controller_is_never_armed():
    world = World(deployed=True)
    document = world.saved["b"].document()
    document["part"]["theta"][-1][-1] = 3.0
    world.saved["b"] = NodeDesign.from_document(document, world.network, "b")
    world.start().run(0.5)
    world.operator("enable")
    world.reach("safe", 2)
    assert world.rules.armings == 0 and all("b: the closed-loop inequality" in node.order.cause for node in world.nodes)


def test_exchanges_that_do_not_fit_are_refused_before_arming():
    world = World(method="elimination", keys=network_keys(runtime={"deadline": 0.01}))
    world.enabled("solving").assert_safe("use --method dynamic", within=60)
    assert world.rules.armings == 0


@pytest.mark.parametrize("action", ["safe", "warn", "redesign"])
def test_changed_plant(action):
    world = World(keys=network_keys(runtime={"on_model_change": action})).enabled()
    world.hosts["b"].request({"x": 1.0})
    world.run(10)
    assert world.all_in("controlling") and not any(node.status().void for node in world.nodes)
    world.A[1, 1] = 0.5
    if action == "safe":
        world.assert_safe("b: the certificate is void", within=1)
    elif action == "warn":
        world.run(1)
        assert world.all_in("controlling") and world.hosts["b"].node.status().void
    else:
        world.reach("collecting", 1).reach("controlling")
        assert world.hosts["b"].node.core.design.part.models.contains(np.array([[0.5, 0.1, 0.1, 1.0]]))


def test_saturation_is_reported_and_the_integrator_does_not_wind_up():
    world = World(keys=network_keys(integral={"x": 1.0}), samples=40).enabled()
    node = world.hosts["a"].node
    world.hosts["a"].request({"x": 20.0})  # needs an input of 4
    world.run(30)
    assert node.status().saturated_now and world.u[0] == LIMIT
    world.hosts["a"].request({"x": 1.0})
    world.run(6)
    assert world.x == pytest.approx([1, 0, 0], abs=0.1)


@pytest.mark.parametrize("values", [{"y": 1.0}, {"x": np.nan}, {"x": 2 * STATE_LIMIT}])
def test_bad_set_point(values):
    world = at_phase("controlling")
    assert "set point" in world.hosts["a"].request(values).refusal
    world.run(2)
    assert world.all_in("controlling") and np.abs(world.x).max() < 0.05


def test_switch_on_has_no_bump():
    world = World().enabled("armed")
    world.x[:] = 3.0
    world.reach("controlling").run(1.5)
    inputs = np.array([row[1] for _, row in world.hosts["c"].rows])
    first = [phase for phase, _ in world.hosts["c"].rows].index("controlling")
    assert world.hosts["c"].rows[first][1][0] > 1, "the state must be far from the set point at switch-on"
    assert inputs[first] == pytest.approx(inputs[first - 1], abs=1e-12)
    world.run(5)
    assert np.abs(world.x).max() < 0.05 and np.abs(inputs[first:]).max() > 0.05


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
def test_integral_action_with_an_input_delay_leaves_no_steady_error(method):
    keys = network_keys(integral={"x": 1.0}, input_delay=1, runtime={"deadline": 0.9, "on_model_change": "warn"})
    world = World(keys=keys, method=method, samples=40)
    world.delayed = np.zeros(3)
    world.enabled().hosts["b"].request({"x": 2.0})
    world.run(5)
    assert not any(node.status().void for node in world.nodes)
    world.disturbance = 0.1
    world.run(20)
    assert world.x == pytest.approx([0, 2, 0], abs=0.02)


def test_redesign_logs_afresh():
    world = at_phase("controlling")
    before = world.nodes[0].core.design.identity
    world.operator("redesign", "c")
    world.reach("collecting").reach("controlling")
    assert len({before, *(node.core.design.identity for node in world.nodes)}) == 2
    for name, node in zip(NAMES, world.nodes, strict=True):
        true = [PLANT[name]["A"][other][0][0] for other in (name, *node.core.subsystem.structure.neighbors)]
        assert node.core.design.part.models.contains(np.array([[*true, 1.0]]))


def test_an_angle_is_shown_on_the_turn_of_its_set_point():
    keys = network_keys(angles=["x"], limits={"u": [-LIMIT, LIMIT]}, set_point={"x": 2 * np.pi})
    world = World(keys=keys).enabled()
    world.run(30 * TS)
    assert np.abs(world.x).max() < 0.5
    assert [node.status().outputs["x"] for node in world.nodes] == pytest.approx([2 * np.pi] * 3, abs=0.5)
