"""A ring of heaters that can be rebuilt while it runs. It shares no code with dhinf_ros: python ring_testbed.py FOLDER

FOLDER/ring holds the numbers of the heaters in the ring, in order, and of those that have grown weak. A noisy sensor
lags behind each. The clock runs as fast as the nodes answer while FOLDER/hurry exists, and otherwise slowly, since each
sample takes the processors from whatever else is going on.
"""

import json
import random
import sys
import threading
import time
from pathlib import Path

MOST = 7
SAMPLE_TIME = 2.0
COUPLING = 0.02
WEAK = 0.6
PROCESS_NOISE = 0.01
SENSOR_NOISE = 0.02
# No heater falls silent during a test, but on a busy machine a solve can hold up a command for several seconds.
GONE_AFTER = 30.0
SLOW_SAMPLE = 0.2  # seconds of true time


def model(number):
    """The share of its heat that a heater in a ring keeps, its strength, and the share that its sensor keeps."""
    return 0.9 - 0.01 * (number % 3), 0.05 - 0.002 * (number % 4), 0.6


def neighbors(ring, number):
    place = ring.index(number)
    return [ring[place - 1], ring[(place + 1) % len(ring)]]


def work(node, folder):
    from std_msgs.msg import Float64
    from testbeds import SteppedClock

    rng = random.Random(0)
    clock = SteppedClock(node, SAMPLE_TIME, GONE_AFTER)
    heat, sensed, power = ([0.0] * MOST for _ in range(3))

    def command(number, message):
        power[number] = message.data
        clock.note_command(number)

    publishers = [node.create_publisher(Float64, f"/h{number}/t", 10) for number in range(MOST)]
    for number in range(MOST):
        node.create_subscription(Float64, f"/h{number}/q", lambda message, i=number: command(i, message), 10)
    with (folder / "truth.jsonl").open("a", buffering=1) as truth:
        while True:
            ring, weak = json.loads((folder / "ring").read_text())
            before = list(heat)
            for i, publisher in enumerate(publishers):
                keeps, strength, lag = model(i)
                strength *= WEAK if i in weak else 1
                warmed = COUPLING * sum(before[other] for other in neighbors(ring, i)) if i in ring else 0.0
                heat[i] = keeps * before[i] + warmed + strength * power[i] + rng.gauss(0, PROCESS_NOISE)
                sensed[i] = lag * sensed[i] + (1 - lag) * before[i]
                publisher.publish(Float64(data=sensed[i] + rng.gauss(0, SENSOR_NOISE)))
            if not (folder / "hurry").exists():
                time.sleep(SLOW_SAMPLE)
            clock.tick()
            print(json.dumps({"sensed": sensed, "power": power}), file=truth)


def main():
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("testbed")
    threading.Thread(target=work, args=(node, Path(sys.argv[1])), daemon=True).start()
    rclpy.spin(node)


if __name__ == "__main__":
    main()
