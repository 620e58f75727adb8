"""A small network whose answers are known in closed form, and scenario files for it."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import gasjax
from tests.reference.generate import GAS

ROOT = Path(__file__).resolve().parents[2]
PART_SIZE = 16
# The two pipes act as one of resistance 1 / (1/1 + 1/2)².
RESISTANCE = 4 / 9


def network(**station):
    return gasjax.Network.from_tables(
        [
            {"id": "well", "injection_kg_s": 80, "pressure_max_bar": 50, "setpoint": {"pressure_bar": 50}},
            {"id": "yard"},
            {"id": "town", "injection_kg_s": -80, "pressure_min_bar": 45},
        ],
        [
            {"id": "wide", "from": "yard", "to": "town", "resistance": 1.0},
            {"id": "narrow", "from": "yard", "to": "town", "resistance": 4.0},
        ],
        [{"id": "cs", "from": "well", "to": "yard", "ratio_max": 2, "setpoint": {"ratio": 1.4}} | station],
        gas=GAS,
    )


def town_bar(load, yard_bar=70.0):
    return np.sqrt(yard_bar**2 - RESISTANCE * np.asarray(load) ** 2)


def least_fuel_kw(load):
    ratio = np.maximum(np.sqrt(45**2 + RESISTANCE * np.asarray(load) ** 2) / 50, 1)
    return load * 0.88 * 8.314462618 / 18 * 283.15 * 1.3 / 0.3 * (ratio ** (0.3 / 1.3) - 1) / 0.8


def write_study(folder, loads, out="out.parquet", names=None, **station):
    """Returns the command's words."""
    gasjax.save(network(**station), folder / "net.json")
    table = pd.DataFrame({"well": loads, "town": -np.asarray(loads)})
    (table if names is None else table.assign(scenario=names)).to_csv(folder / "loads.csv", index=False)
    words = ["batch", folder / "net.json", "--scenarios", folder / "loads.csv", "--out", folder / out]
    return list(map(str, words))


def start(script, *words, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, words)],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    """The exit status, output and error text of each. None is left running."""
    try:
        texts = [process.communicate(timeout=240) for process in processes]
        return [(process.returncode, *text) for process, text in zip(processes, texts, strict=True)]
    finally:
        for process in processes:
            process.kill()


def start_command(words, dies_at_part=-1):
    """The command with short parts. It is killed when it has written half of one of them."""
    script = """
import os, signal, sys
from gasjax._cli import batch_solver, main
from gasjax._io.batch_parts import Parts
batch_solver._PART_ELEMENTS["simulate"] = 1
write = Parts.write
def write_or_die(parts, number, digest, table):
    if number == int(sys.argv[1]):
        os.replace = lambda path, _: (os.truncate(path, 100), os.kill(os.getpid(), signal.SIGKILL))
    write(parts, number, digest, table)
Parts.write = write_or_die
sys.exit(main(sys.argv[2:]))
"""
    return start(script, dies_at_part, *words)


def loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"
