"""Several devices, and two real processes joined over loopback."""

import signal

import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._cli import main
from tests.batch.study import finish, loopback_address, network, start, start_command, write_study

LOADS = np.linspace(10, 110, 100)  # the last few have no solution

_LIBRARY = """
import sys, jax, numpy as np
address, index, out = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import gasjax
from gasjax._launch import processes
from tests.batch.study import network
counts, run_chunks = [], processes.run_chunks
def counted(job, shared, varying, codec):
    counts.append(len(varying[0]["injection_kg_s"]))
    return run_chunks(job, shared, varying, codec)
processes.run_chunks = counted
def pressure(count, top=110):
    loads = np.linspace(10, top, count)[:, None] * [1, 0, -1]
    return gasjax.simulate(network(), injection_kg_s=loads).pressure_bar
found = [pressure(count) for count in (0, 1, 9001)] + [pressure(5, 50 + index)]
np.savez(out, *found, counts=counts, devices=jax.device_count())
"""


def pressure(count, top=110):
    loads = np.linspace(10, top, count)[:, None] * [1, 0, -1]
    return gasjax.simulate(network(), injection_kg_s=loads).pressure_bar


@pytest.mark.slow
def test_the_library_shares_a_batch_among_processes_and_their_devices(tmp_path):
    address = loopback_address()
    ended = finish(*(start(_LIBRARY, address, index, tmp_path / f"{index}.npz") for index in range(2)))
    for index, (status, _, errors) in enumerate(ended):
        assert status == 0, errors
        found = np.load(tmp_path / f"{index}.npz")
        # The last batch differs between the processes, so each keeps its own.
        for number, alone in enumerate([pressure(0), pressure(1), pressure(9001), pressure(5, 50 + index)]):
            assert found[f"arr_{number}"].shape == alone.shape
            np.testing.assert_allclose(found[f"arr_{number}"], alone, rtol=1e-12)
        assert found["counts"].tolist() == [0, 1, 4501, 5] and found["devices"] == 4


def in_two_processes(words, dies_at_part=-1):
    place = ["--coordinator", loopback_address(), "--processes", 2, "--process-id"]
    return finish(*(start_command([*words, *place, index], dies_at_part) for index in range(2)))


@pytest.mark.slow
def test_the_command_ends_when_a_process_is_killed_and_can_be_resumed(tmp_path, solved_parts):
    words = write_study(tmp_path, LOADS)
    (first, _, errors), (second, *_) = in_two_processes(words, dies_at_part=3)
    assert second == -signal.SIGKILL and first != 0, errors
    assert not (tmp_path / "out.parquet").exists()
    done = sorted(int(path.name[:8]) for path in (tmp_path / "out.parquet.unfinished").glob("*.arrow"))
    assert done == [0, 1, 2, 4, 6]

    (first, summary, errors), (second, silence, _) = in_two_processes([*words, "--resume"])
    assert (first, second) == (1, 1), errors
    assert "100 scenarios" in summary and "scenarios" not in silence
    assert main(write_study(tmp_path, LOADS, "alone.parquet")) == 1
    together, alone = (pd.read_parquet(tmp_path / name) for name in ("out.parquet", "alone.parquet"))
    pd.testing.assert_frame_equal(together, alone, rtol=1e-12)
