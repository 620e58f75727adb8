"""The processes that share one run of the command, joined by `jax.distributed`."""

import ipaddress
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import jax

from gasjax._errors import GasjaxError, InputError
from gasjax._launch.processes import alone
from gasjax._programs.coordinator import coordinator_store

# JAX ends every process once one has been silent this long. A run that ends can be resumed.
_SILENCE_S = 10
_POLL_S = 0.1
_FAILED = "gasjax/failed"


@dataclass(frozen=True)
class Team:
    """Messages go through the coordinator's store, where a wait has no time limit, as a collective's has."""

    index: int = 0
    size: int = 1
    store: Any = None

    @property
    def leads(self) -> bool:
        return self.index == 0

    def exchange(self, topic: str, text: str = "") -> list[str]:
        """What each process said on a topic, once all have spoken."""
        if self.store is None:
            return [text]
        self.store.key_value_set(f"gasjax/{topic}/{self.index}", text)
        while len(said := self.store.key_value_dir_get(f"gasjax/{topic}")) < self.size:
            self.check()
            time.sleep(_POLL_S)
        return [text for _, text in said]

    def check(self) -> None:
        """Raise if another process has given up."""
        for key, reason in self.store.key_value_dir_get(_FAILED) if self.store else ():
            raise GasjaxError(f"process {key.rpartition('/')[2]} stopped: {reason}")


@contextmanager
def join(coordinator: str | None, size: int | None, index: int | None) -> Iterator[Team]:
    """What is None comes from the cluster's own settings, such as Slurm's."""
    # Otherwise JAX swallows the SIGTERM with which a scheduler or a user ends the run.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            size,
            index,
            cluster_detection_method="deactivate" if None not in (coordinator, size, index) else None,
            coordinator_bind_address=coordinator if coordinator and _is_loopback(coordinator) else None,
            heartbeat_timeout_seconds=_SILENCE_S,
        )
    except ValueError as error:
        raise InputError(
            "--distributed needs Slurm, Open MPI, or all of --coordinator, --processes and --process-id "
            f"(JAX says: {error})"
        ) from None
    team = Team(jax.process_index(), jax.process_count(), coordinator_store())
    try:
        with alone():
            yield team
    except BaseException as error:
        with suppress(Exception):
            team.store.key_value_set(f"{_FAILED}/{team.index}", str(error) or type(error).__name__)
        raise


def _is_loopback(address: str) -> bool:
    """A run on one machine need not listen to the network."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
