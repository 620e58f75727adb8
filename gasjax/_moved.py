"""Modules that released versions named in their pickles, and where their classes are now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "gasjax._flow.check": "gasjax._model.check",
    "gasjax._flow.solution": "gasjax._model.solution",
    "gasjax._network.question": "gasjax._model.question",
    "gasjax._optimize.custom": "gasjax._optimize.model.custom",
    "gasjax._optimize.model.lifting": "gasjax._programs.lifting",
}
# The working state of a solver that has been replaced. A plan does without it.
_GONE = ("gasjax._optimize.descent", "gasjax._optimize.interior_point", "gasjax._optimize.problem")


class _Discarded:
    """Stands in for a named tuple whose fields are no longer read."""

    def __init__(self, *fields: Any) -> None:
        pass


class _MovedModules:
    """An import hook. It comes last, so it is asked only about modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED or name in _GONE else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _GONE:
            classes: dict[str, type] = dict.fromkeys(("Attempt", "Choice", "Ending"), _Discarded)
        else:
            members = vars(import_module(_MOVED[module.__name__]))
            classes = {name: member for name, member in members.items() if isinstance(member, type)}
        vars(module).update(classes)


def install() -> None:
    sys.meta_path.append(_MovedModules())
