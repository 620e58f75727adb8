"""Run a kernel on a network: check and pad its numbers, and call the program of its size class."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gasjax._launch.padding import Inputs, Padding, on_device, padding_of
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.validation import is_valid, range_problems, rule_problems
from gasjax._network.values import is_changeable
from gasjax._programs import is_tracer, is_transforming, on_cpu, on_host, routine, stored_jit
from gasjax._programs.packing import Packed

Kernel = Callable[..., Any]
"""A function at module level of (data, *arrays, **static options), for one scenario. It never raises."""
Names = tuple[str, ...]
Options = tuple[tuple[str, Hashable], ...]

# No rule ties an injection to another number, so the kernels can check it by themselves.
_LOADS = "injection_kg_s"


class Screened(NamedTuple):
    """The numbers of a network that are known and the same in all scenarios."""

    inputs: Inputs
    host: Packed  # `inputs.numbers` in NumPy
    faults: list[str]
    left: tuple[str, ...]  # the attributes that are traced or batched, and so are not in `inputs`
    checked: dict[str, Any]  # the arrays that passed, and that nobody can write to


def screen(net: Network, padding: Padding) -> Screened:
    """Numbers may reach a network unchecked, as through `jax.tree.map`. Only new ones are looked at."""
    topology, numbers = net._topology, net._numbers
    last = padding.last_screened or Screened(padding.blank, padding.blank.numbers, [], (), {})
    if last.checked is numbers:
        return last
    new = {name: values for name, values in numbers.items() if last.checked.get(name) is not values}
    if not new:
        return last
    left = {name for name, values in new.items() if is_tracer(values)}
    left.update(batched_names(topology, new))
    known = {name: np.asarray(values) for name, values in new.items() if name not in left}
    with np.errstate(invalid="ignore"):
        faults = [text for name in known for text in range_problems(BY_NAME[name], topology, known[name])]
    if left <= {_LOADS} and known.keys() - {_LOADS}:
        faults += rule_problems(topology, {name: np.asarray(numbers[name]) for name in numbers.keys() - left})
    host, inputs = last.host, last.inputs
    if known:
        host = Packed(host.values.copy(), host.form)
        columns = host.unpack()
        padding.write(columns, known)
        columns["network.is_valid"][...] = not faults
        inputs = replace(inputs, numbers=on_device(host))
    changeable = {name for name in known if is_changeable(new[name])}
    checked = {
        name: values for name, values in numbers.items() if name not in left and name not in changeable
    }
    screened = Screened(inputs, host, faults, tuple(sorted(left)), checked if left or changeable else numbers)
    # Where another attribute is left out, the rules that tie the new numbers to it have not been checked.
    if not faults and left <= {_LOADS}:
        padding.last_screened = screened
    return screened


def inputs_of(net: Network, padding: Padding) -> Inputs:
    """With the numbers that are known and have no scenario axis."""
    return screen(net, padding).inputs


def own_columns(
    padding: Padding, names: Names, judged: Names, shared: dict[str, Any], numbers: dict[str, Any], *lead: int
) -> dict[str, Any]:
    """The columns of the attributes `names`, and the one that says whether those in `judged` are valid."""
    own = padding.columns(shared, {name: numbers[name] for name in names}, *lead)
    if judged != (_LOADS,):
        valid = is_valid(padding.topology, numbers, judged)
        own["network.is_valid"] = valid * shared["network.is_valid"] * np.ones(lead)
    return own


def call(
    kernel: Kernel,
    net: Network,
    *arguments: Any,
    padding: Padding | None = None,
    one_routine: bool = False,
    **options: Hashable,
) -> Any:
    """`kernel` on one scenario. Arguments are padded, and results are trimmed NumPy arrays or tracers.

    `one_routine` suits a kernel that iterates, and that neither sorts nor calls LAPACK or a user's function.
    """
    padding, static = padding or padding_of(net._topology), tuple(sorted(options.items()))
    if is_transforming():
        # That module builds on this one, and so it cannot be imported above.
        from gasjax._launch.transformed import call_transformed

        return call_transformed(kernel, static, net, padding, arguments, one_routine=one_routine)
    inputs = inputs_of(net, padding)
    return padding.unpacked(call_padded(kernel, static, inputs, padding.padded(arguments), one_routine))


def call_padded(
    kernel: Kernel, options: Options, inputs: Inputs, arguments: Any, one_routine: bool
) -> Packed:
    # The forms add nothing to the key, but let the program be found without a look at the arrays.
    static = kernel, options, inputs.numbers.form, inputs.structure.form, inputs.laws
    with on_host():
        return program(_packed_result, one_routine and inputs.fits_one_routine)(static, inputs, arguments)


def program(function: Callable[..., Any], one_routine: bool) -> Callable[..., Any]:
    """`function(static, *arrays)`, compiled for the default device and kept on disk."""
    return _program(function, one_routine and routine.is_available())


@cache
def _program(function: Callable[..., Any], is_routine: bool) -> Callable[..., Any]:
    if not is_routine:
        return stored_jit(function, static_argnums=0)
    return lambda static, *arrays: _routines(function, static, arrays)[0]


@partial(stored_jit, static_argnums=(0, 1), compiler_options=on_cpu(routine.COMPILER_OPTIONS))
def _routines(function: Callable[..., Any], static: Hashable, arrays: tuple[Any, ...]) -> Any:
    return routine.in_one_routine(partial(function, static), *arrays)


def _packed_result(static: tuple[Any, ...], inputs: Inputs, arguments: Any) -> Packed:
    kernel, options, *_forms = static
    return Packed.of(kernel(inputs.data(), *arguments, **dict(options)))
