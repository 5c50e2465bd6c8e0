"""Runs a node, and stores a Raspberry Pi's temperature in it.

    python pi_sensor.py mesh/nodes/3/node.toml

This program is the node, so do not also start that one with `anyk up` or systemd.
"""

import argparse
import contextlib
import itertools
import json
import time
from pathlib import Path

from anyk.blocking import Node

# The processor's own sensor. A DS18B20 is at /sys/bus/w1/devices/28-*/temperature.
USUAL_SENSOR = Path("/sys/class/thermal/thermal_zone0/temp")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--sensor", type=Path, default=USUAL_SENSOR, help="holds millidegrees")
    parser.add_argument("--every", type=float, default=60, help="seconds")
    parser.add_argument("--count", type=int, help="stop after this many, once they are spread")
    flags = parser.parse_args()

    with contextlib.suppress(KeyboardInterrupt), Node(flags.config) as node:
        for number in itertools.count(1):
            reading = json.dumps({"celsius": int(flags.sensor.read_text()) / 1000})
            is_last = number == flags.count
            node.send(reading, topic="temperature", wait=is_last)
            print(f"node {node.id} stored {reading}", flush=True)
            if is_last:
                return
            time.sleep(flags.every)


if __name__ == "__main__":
    main()
