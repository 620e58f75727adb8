"""`jax.vmap` with the scenarios along the last axis of every intermediate array.

`jax.vmap` moves its axis to the front at most operations. A gather over nodes then moves one number at a
time, and a sum over nodes cannot use the processor's vector lanes. With the axis last, each of them works on
whole rows. This module evaluates a traced function with that axis, whose entries it calls lanes. A primitive
without a rule here falls back to `jax.vmap`, which costs only time.

Custom derivative rules are dropped on the way, so a function must be differentiated before it is mapped.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from gasjax._programs.lane_rules import RULES, Operand, bind, in_any_scenario, type_of, widened
from gasjax._programs.ordered_sums import is_unordered_sum, ordered_sum_for
from gasjax._programs.serial import ROUTINE_NAME, after_reading, as_routine
from gasjax._programs.target import target_platform

Flags = tuple[bool, ...]
"""For each of some arrays, whether it has lanes."""

# The parameter that holds the function, for each primitive that only calls one.
_CALLED = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def map_in_lanes(function: Callable[[Any], Any], varying: Any) -> Any:
    """`jax.vmap(function)(varying)`. What the scenarios share is closed over."""
    leaves = jax.tree.leaves(varying)
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), varying)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
    mapper = _Mapper(len(leaves[0]))
    # Without these barriers, XLA would do the first and last passes with the scenarios in front.
    arguments = lax.optimization_barrier([jnp.moveaxis(leaf, 0, -1) for leaf in leaves])
    results = mapper.evaluate(ClosedJaxpr(jaxpr, traced.consts), [Operand(leaf, True) for leaf in arguments])
    arrays = lax.optimization_barrier([widened(result, mapper.lanes) for result in results])
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.moveaxis(array, -1, 0) for array in arrays])


class _Loop(NamedTuple):
    """The operands of a `while` primitive, or their flags."""

    of_test: Sequence[Any]
    of_body: Sequence[Any]
    carried: Sequence[Any]

    @classmethod
    def of(cls, step: JaxprEqn, operands: Sequence[Any]) -> "_Loop":
        first = step.params["cond_nconsts"]
        second = first + step.params["body_nconsts"]
        return cls(operands[:first], operands[first:second], operands[second:])


class _Scan(NamedTuple):
    """The operands of a `scan` primitive, or their flags."""

    constants: Sequence[Any]
    carried: Sequence[Any]
    inputs: Sequence[Any]

    @classmethod
    def of(cls, step: JaxprEqn, operands: Sequence[Any]) -> "_Scan":
        if "ft_in" in step.params:
            # From JAX 0.11 on, a tree says how the operands are grouped.
            return cls._make(map(list, step.params["ft_in"].update(operands).unpack()))
        first = step.params["num_consts"]
        second = first + step.params["num_carry"]
        return cls(operands[:first], operands[first:second], operands[second:])


def _called(step: JaxprEqn) -> ClosedJaxpr | None:
    name = step.primitive.name
    return step.params[_CALLED[name]] if name in _CALLED else None


def _flags(operands: Sequence[Operand]) -> Flags:
    return tuple(operand.has_lanes for operand in operands)


def _either(*flags: Sequence[bool]) -> Flags:
    return tuple(map(any, zip(*flags, strict=True)))


def _operands(values: Sequence[Any], flags: Sequence[bool]) -> list[Operand]:
    return [Operand(value, has_lanes) for value, has_lanes in zip(values, flags, strict=True)]


class _Mapper:
    """Evaluates traced functions. An array gets lanes only if it depends on one that has them."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self._orders_sums = target_platform() != "cpu"
        self._known_flags: dict[tuple[Any, Flags], Flags] = {}

    def evaluate(self, function: ClosedJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        jaxpr = function.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, function.consts, strict=True):
            known[variable] = Operand(value, False)

        def read(variable: Any) -> Operand:
            return Operand(variable.val, False) if isinstance(variable, Literal) else known[variable]

        for step in jaxpr.eqns:
            known.update(zip(step.outvars, self._apply(step, list(map(read, step.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, step: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        name = step.primitive.name
        if self._orders_sums and is_unordered_sum(step):
            return self.evaluate(ordered_sum_for(step), operands)
        if not any(_flags(operands)) and not (self._orders_sums and _has_inner_steps(step)):
            return [Operand(value, False) for value in bind(step, [operand.value for operand in operands])]
        if _is_call_of(step, in_any_scenario):
            return [Operand(jnp.any(operands[0].value), False)]
        if _is_call_of(step, after_reading):
            return [Operand(after_reading(*(operand.value for operand in operands)), False)]
        if _is_call_of(step, ROUTINE_NAME):
            return self._in_own_routine(step, operands)
        if (function := _called(step)) is not None:
            return self.evaluate(function, operands)
        if name == "optimization_barrier":
            return _operands(
                lax.optimization_barrier([operand.value for operand in operands]), _flags(operands)
            )
        if name == "custom_linear_solve":
            return self.evaluate(*_linear_solve(step, operands))
        if name == "while":
            return self._while(step, operands)
        if name == "scan":
            return self._scan(step, operands)
        if name == "cond":
            return self._cond(step, operands)
        results = RULES[name](step, operands, self.lanes) if name in RULES else None
        if results is None:
            axes = tuple(-1 if operand.has_lanes else None for operand in operands)
            mapped = jax.vmap(lambda *values: bind(step, values), axes, -1)
            results = mapped(*(operand.value for operand in operands))
        return [Operand(value, True) for value in results]

    def _result_flags(self, function: ClosedJaxpr, given: Sequence[bool]) -> Flags:
        """Which results `evaluate` would give lanes, found without tracing."""
        jaxpr = function.jaxpr
        key = jaxpr, tuple(given)
        if key not in self._known_flags:
            wide = {variable for variable, has_lanes in zip(jaxpr.invars, given, strict=True) if has_lanes}

            def flags_of(variables: Sequence[Any]) -> Flags:
                return tuple(not isinstance(variable, Literal) and variable in wide for variable in variables)

            for step in jaxpr.eqns:
                if any(flags := flags_of(step.invars)):
                    pairs = zip(step.outvars, self._step_flags(step, flags), strict=True)
                    wide.update(variable for variable, has_lanes in pairs if has_lanes)
            self._known_flags[key] = flags_of(jaxpr.outvars)
        return self._known_flags[key]

    def _step_flags(self, step: JaxprEqn, given: Flags) -> Flags:
        name = step.primitive.name
        if _is_call_of(step, in_any_scenario) or _is_call_of(step, after_reading):
            return (False,)
        if (function := _called(step)) is not None:
            return self._result_flags(function, given)
        if name == "optimization_barrier":
            return given
        if name == "custom_linear_solve":
            return self._result_flags(*_linear_solve(step, given))
        if name == "while":
            return self._while_flags(step, given)[0]
        if name == "scan":
            scan = _Scan.of(step, given)
            carried = self._carried_flags(step.params["jaxpr"], scan.constants, scan.carried, scan.inputs)
            results = self._result_flags(step.params["jaxpr"], (*scan.constants, *carried, *scan.inputs))
            return carried + results[len(carried) :]
        if name == "cond" and not given[0]:
            return _either(*(self._result_flags(branch, given[1:]) for branch in step.params["branches"]))
        return (True,) * len(step.outvars)

    def _carried_flags(
        self, body: ClosedJaxpr, before: Sequence[bool], start: Sequence[bool], after: Sequence[bool] = ()
    ) -> Flags:
        """Of a loop's carried arrays, which stand between the other arguments of its body."""
        carried = tuple(start)
        while True:
            results = self._result_flags(body, (*before, *carried, *after))
            wider = _either(carried, results[: len(carried)])
            if wider == carried:
                return carried
            carried = wider

    def _while_flags(self, step: JaxprEqn, given: Flags) -> tuple[Flags, bool]:
        """Those of the carried arrays, and whether the lanes may end at different passes."""
        loop = _Loop.of(step, given)
        carried = self._carried_flags(step.params["body_jaxpr"], loop.of_body, loop.carried)
        (differs,) = self._result_flags(step.params["cond_jaxpr"], (*loop.of_test, *carried))
        return (True,) * len(carried) if differs else carried, differs

    def _values(self, operands: Sequence[Operand], flags: Sequence[bool]) -> list[Any]:
        """The arrays, with lanes wherever `flags` asks for them."""
        pairs = zip(operands, flags, strict=True)
        return [widened(operand, self.lanes) if has_lanes else operand.value for operand, has_lanes in pairs]

    def _while(self, step: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        loop = _Loop.of(step, operands)
        flags, differs = self._while_flags(step, _flags(operands))

        def goes_on(carried: list[Any]) -> Any:
            arguments = [*loop.of_test, *_operands(carried, flags)]
            return self.evaluate(step.params["cond_jaxpr"], arguments)[0].value

        def advance(carried: list[Any]) -> list[Any]:
            arguments = [*loop.of_body, *_operands(carried, flags)]
            new = self._values(self.evaluate(step.params["body_jaxpr"], arguments), flags)
            # A lane that has ended stays as it is.
            return list(map(partial(jnp.where, goes_on(carried)), new, carried)) if differs else new

        start = self._values(loop.carried, flags)
        return _operands(lax.while_loop(lambda carried: jnp.any(goes_on(carried)), advance, start), flags)

    def _scan(self, step: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        scan = _Scan.of(step, operands)
        flags = self._step_flags(step, _flags(operands))
        count = len(scan.carried)

        def advance(carried: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
            arguments = [
                *scan.constants,
                *_operands(carried, flags[:count]),
                *_operands(inputs, _flags(scan.inputs)),
            ]
            results = self._values(self.evaluate(step.params["jaxpr"], arguments), flags)
            return results[:count], results[count:]

        carried, outputs = lax.scan(
            advance,
            self._values(scan.carried, flags[:count]),
            [operand.value for operand in scan.inputs],
            length=step.params["length"],
            reverse=step.params["reverse"],
        )
        return _operands([*carried, *outputs], flags)

    def _cond(self, step: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        index, *arguments = operands
        flags = self._step_flags(step, _flags(operands))

        def run(branch: ClosedJaxpr) -> list[Any]:
            return self._values(self.evaluate(branch, arguments), flags)

        branches = [partial(run, branch) for branch in step.params["branches"]]
        if not index.has_lanes:
            return _operands(lax.switch(index.value, branches), flags)

        # A branch runs only if some lane takes it.
        def merged(branch: Callable[[], list[Any]], takes_it: Any, results: list[Any]) -> list[Any]:
            return list(map(partial(jnp.where, takes_it), branch(), results))

        results = [jnp.zeros((*kind.shape, self.lanes), kind.dtype) for kind in map(type_of, step.outvars)]
        for number, branch in enumerate(branches):
            takes_it = index.value == number
            results = lax.cond(jnp.any(takes_it), partial(merged, branch, takes_it), list, results)
        return _operands(results, flags)

    def _in_own_routine(self, step: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        flags = self._step_flags(step, _flags(operands))

        def run(*values: Any) -> list[Any]:
            return self._values(
                self.evaluate(step.params["jaxpr"], _operands(values, _flags(operands))), flags
            )

        return _operands(as_routine(run)(*(operand.value for operand in operands)), flags)


def _has_inner_steps(step: JaxprEqn) -> bool:
    return step.primitive.name in (*_CALLED, "custom_linear_solve", "while", "scan", "cond")


def _is_call_of(step: JaxprEqn, function: Any) -> bool:
    """`function` is a jitted one of ours, or its name."""
    name = getattr(function, "__name__", function)
    return step.primitive.name == "jit" and step.params["name"] == name


def _linear_solve(step: JaxprEqn, operands: Sequence[Any]) -> tuple[ClosedJaxpr, list[Any]]:
    """The solver inside a `custom_linear_solve`, and its arguments."""
    lengths = step.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    return step.params["jaxprs"].solve, [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
