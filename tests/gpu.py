"""XLA's GPU compiler on a machine without a GPU: a program for an A100, which can be read but not run."""

import re
from math import prod
from typing import NamedTuple

import jax
from jax.experimental import topologies

from gasjax._programs.target import tracing_for

# NVIDIA's figures for the A100 with 80 GB.
BYTES_PER_S = 2.039e12
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": int(BYTES_PER_S),
    "device_memory_size": 80 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_KERNELS = ("fusion", "custom-call", "copy", "sort")
_BYTES = {"f64": 8, "s64": 8, "u64": 8, "f32": 4, "s32": 4, "u32": 4, "pred": 1, "u8": 1, "s8": 1}


def compile_for_a100(function, *arguments):
    """The GPU's own branch of `function`, as the text of the optimised program."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }} '
        "dnn_version_info { major: 9 minor: 12 }"
    )
    (device,) = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(values.shape, values.dtype, sharding=sharding) for values in arguments]
    with tracing_for("gpu"):
        return Listing(jax.jit(function).lower(*shapes).compile().as_text())


class Instruction(NamedTuple):
    name: str
    result: str
    kind: str
    rest: str

    def called(self, role):
        return re.search(rf"\b{role}=%([\w.\-]+)", self.rest)[1]

    @property
    def operands(self):
        return re.findall(r"%([\w.\-]+)", self.rest.partition(")")[0])

    @property
    def branches(self):
        listed = re.findall(r"branch_computations=\{[^}]*|_computation=%[\w.\-]+", self.rest)
        return re.findall(r"%([\w.\-]+)", " ".join(listed))

    @property
    def parts(self):
        return [self.called("body")] if self.kind == "while" else self.branches

    @property
    def passes(self):
        """Of a loop. None where the host has to ask after each pass whether there is another."""
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.rest)
        return known and int(known[1])

    @property
    def size(self):
        arrays = re.findall(r"(\w+)\[([\d,]*)\]", self.result)
        counts = [(kind, prod(map(int, re.findall(r"\d+", shape)))) for kind, shape in arrays]
        return sum(_BYTES.get(kind, 8) * count for kind, count in counts)


class Work(NamedTuple):
    kernels: float = 0
    bytes: float = 0
    round_trips: float = 0

    def plus(self, other, times=1):
        return Work._make(own + times * more for own, more in zip(self, other, strict=True))


class Listing:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.fullmatch(r"(ENTRY )?%(\S+) \(.*\{", line):
                current = self.computations["entry" if header[1] else header[2]] = {}
            elif step := re.fullmatch(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w\-]+)\((.*)", line):
                current[step[1]] = Instruction(*step.groups())

    def waiting_loops(self, name="entry"):
        """The bodies of the loops that wait for the host, each before those inside it."""
        for step in self.computations[name].values():
            if step.kind == "while" and step.passes is None:
                yield step.called("body")
            for inner in step.parts:
                yield from self.waiting_loops(inner)

    def kernel_count(self, name="entry"):
        """Each kernel counts once, however often it runs."""
        steps = self.computations[name].values()
        inner = [
            part
            for step in steps
            for part in ([step.called("body")] if step.kind == "while" else step.branches)
        ]
        return sum(step.kind in _KERNELS for step in steps) + sum(map(self.kernel_count, inner))

    def unordered_sums(self):
        """The scatters that add floats with atomic operations."""
        steps = [step for computation in self.computations.values() for step in computation.values()]
        return [
            step
            for step in steps
            if step.kind == "scatter"
            and step.result.startswith("f")
            and "unique_indices=true" not in step.rest
            and any(inner.kind == "add" for inner in self.computations[step.called("to_apply")].values())
        ]

    def work(self, passes_of, name="entry"):
        """One run. A waiting loop makes `passes_of(body)` passes, and a branch takes its shortest way."""
        steps = self.computations[name]
        total = Work()
        for step in steps.values():
            if step.kind == "while":
                body = step.called("body")
                passes = passes_of(body) if step.passes is None else step.passes
                total = total.plus(self.work(passes_of, body), passes)
                total = total.plus(Work(round_trips=passes + 1 if step.passes is None else 0))
            elif step.branches:
                shortest = min(self.work(passes_of, branch) for branch in step.branches)
                total = total.plus(shortest).plus(Work(round_trips=1))
            elif step.kind in _KERNELS:
                total = total.plus(Work(kernels=1, bytes=self._traffic(step, steps)))
        return total

    def _traffic(self, kernel, steps):
        """A kernel reads its operands and writes its result once, or only the rows that it names."""
        read = [steps[name].size for name in kernel.operands]
        if kernel.kind != "fusion":
            return sum(read) + kernel.size
        inner = self.computations[kernel.called("calls")]
        written = kernel.size
        for step in inner.values():
            if step.kind == "parameter":
                users = [user for user in inner.values() if step.name in user.operands]
                if all(user.kind in ("gather", "slice", "dynamic-slice", "scatter") for user in users):
                    place = int(step.rest.partition(")")[0])
                    moved = [inner[user.operands[-1]] if user.kind == "scatter" else user for user in users]
                    read[place] = min(read[place], sum(part.size for part in moved))
            elif step.kind == "scatter" and step.size == kernel.size:
                written = inner[step.operands[-1]].size
        return sum(read) + written
