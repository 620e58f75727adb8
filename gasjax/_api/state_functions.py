"""The user's `objective=f` and `constraints=g`, which see a `State`, as functions of a kernel's arrays."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._launch.padding import Padding, padding_of
from gasjax._model.solution import Solution
from gasjax._network.network import Network
from gasjax._network.values import shown
from gasjax._optimize.model.custom import CustomLaws
from gasjax._programs.lifting import Lifted, lifted
from gasjax._report.results import State

StateFunction = Callable[[State], Any]


class _Attributes(Mapping[str, Any]):
    """One scenario's attributes, each taken from a kernel's columns only when the function reads it."""

    def __init__(self, net: Network, padding: Padding, columns: dict[str, Any]) -> None:
        self._names, self._padding, self._columns = tuple(net._numbers), padding, columns

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._padding.attribute(self._columns, name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def with_state_functions(laws: CustomLaws, net: Network, objective: Any, constraints: Any) -> CustomLaws:
    if callable(objective):
        laws = laws._replace(objective=_lift("objective", objective, net))
    if constraints is not None:
        functions = constraints if isinstance(constraints, list | tuple) else [constraints]
        if not all(map(callable, functions)):
            raise InputError(f"constraints must be a function of a state, not {shown(constraints)}")
        if functions:
            together = _lift("constraints", lambda state: [each(state) for each in functions], net)
            laws = laws._replace(constraints=together)
    return laws


def _lift(option: str, function: StateFunction, net: Network) -> Lifted:
    padding = padding_of(net._topology, is_exact=True)

    def on_arrays(columns: dict[str, Any], solution: Solution) -> Any:
        scenario = Network(net._topology, _Attributes(net, padding, columns))  # type: ignore[arg-type]
        try:
            found = function(State(scenario, padding.trimmed(solution)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, InputError) as error:
            raise InputError(
                f"{option} must be a JAX function of the state's arrays, such as pressure_bar, without its "
                f"tables, NumPy's functions or `if`: {str(error).splitlines()[0]}"
            ) from error
        return _checked(option, found)

    return lifted(on_arrays, *padding.shapes)


def _checked(option: str, found: Any) -> Any:
    need = "one number" if option == "objective" else "numbers that must not be positive"
    leaves = jax.tree.leaves(found, is_leaf=lambda leaf: leaf is None)
    for leaf in leaves:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
        if not is_array or jnp.result_type(leaf).kind not in "fiu":
            what = f"values of type {jnp.result_type(leaf)}" if is_array else shown(leaf)
            raise InputError(f"{option} returned {what}, but must return {need}")
    if option == "constraints":
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf).astype(float) for leaf in leaves)])
    shape = np.shape(leaves[0]) if len(leaves) == 1 else (len(leaves),)
    if shape != ():
        raise InputError(f"objective returned the shape {shape}, but must return {need}, of shape ()")
    return jnp.asarray(leaves[0], dtype=float)
