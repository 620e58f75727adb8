"""Which limits a result breaks or only just meets."""

from functools import cached_property
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._launch.batch import run_batch
from gasjax._launch.call import Kernel, call
from gasjax._launch.padding import padding_of
from gasjax._launch.violations import violations
from gasjax._model.check import TOLERANCE, is_within_limits
from gasjax._model.excess import limit_excess
from gasjax._model.solution import Solution
from gasjax._network.values import is_traced
from gasjax._physics.types import array_module
from gasjax._programs import is_tracer, is_transforming
from gasjax._report import wording
from gasjax._report.stored import StoredResult, for_user, with_all_numbers


class CheckedResult(StoredResult):
    """A result that checks itself against its network's limits, when it is first asked to."""

    @property
    def violations(self) -> list[Any]:
        """The broken limits. For a batch, one list for each scenario."""
        return self._worded(self._broken)

    @property
    def binding_limits(self) -> list[Any]:
        """The limits that are only just met, in the form of `violations`."""
        return self._worded(self._binding)

    @cached_property
    def _broken(self) -> list[Any]:
        return [scenario._broken for scenario in self] if self._is_batch else self._limits(binding=False)

    @cached_property
    def _binding(self) -> list[Any]:
        return [scenario._binding for scenario in self] if self._is_batch else self._limits(binding=True)

    def _worded(self, limits: list[Any]) -> list[Any]:
        measures = self._shown_measures
        if measures.are_ours:
            return limits
        if self._is_batch:
            return [self[at]._worded(own) if own else [] for at, own in enumerate(limits)]
        return [wording.worded_limit(measures, limit) for limit in limits]

    @property
    def _has_passed_check(self) -> bool:
        """A plan has met every limit already, but for the loads of islands and the ranges left unused."""
        if self._lower_bound_kw is None or self._source.islands == "drop":
            return False
        return not np.any(self._may_leave_ranges)

    @property
    def _may_leave_ranges(self) -> Any:
        """For each scenario of a plan, whether an injection may lie outside a range that it did not use."""
        if not self._is_whole or (self._question is not None and self._question.dispatch):
            return False
        low = self._source.injection_min_kg_s
        high = self._source.injection_max_kg_s
        if is_traced((low, high)):
            return True
        low = np.asarray(low) - TOLERANCE["kg/s"]
        high = np.asarray(high) + TOLERANCE["kg/s"]
        if not (np.isfinite(low).any() or np.isfinite(high).any()):
            return False
        injection = self._array("injection_kg_s", "injection_kg_s")
        return is_tracer(injection) or ((injection < low) | (injection > high)).any(axis=-1)

    @property
    def within_limits(self) -> Any:
        """Whether there is a solution and it meets every limit; for a batch, an array."""
        if self._has_passed_check:
            return self.ok
        if is_transforming():
            return self.ok & self._checked_by(is_within_limits, self._stored, "within_limits")
        return self._known_within_limits

    @cached_property
    def _known_within_limits(self) -> Any:
        if not self._is_batch:
            return self.ok and not self._broken
        return self.ok & self._checked_by(is_within_limits, self._stored, "within_limits")

    @property
    def limit_excess(self) -> Any:
        """The scaled sum of what every limit is broken by, and 0 where all hold.

        It keeps its value and derivatives where the load is too high. After any other failure it is NaN.
        """
        if self._has_passed_check:
            return array_module(self.ok).where(self.ok, 0.0, np.nan)[()]
        return self._checked_by(limit_excess, self._found, "limit_excess")[()]

    def _checked_by(self, kernel: Kernel, solution: Solution, name: str) -> Any:
        """What a kernel that checks the limits finds in each scenario."""
        if not self._is_whole:
            raise InputError(f"{name} needs the whole result: name it in `outputs`, or solve without them")
        net = with_all_numbers(self._source)
        options = {"has_setpoints": self._lower_bound_kw is None}
        padding = padding_of(net._topology, question=self._question)
        if self._is_batch:
            return for_user(
                run_batch(kernel, net, solution, options=options, padding=padding, one_routine=True)
            )
        return for_user(call(kernel, net, solution, padding=padding, one_routine=True, **options))

    def _limits(self, binding: bool) -> list[Any]:
        self._require_whole("the check of its limits")
        if not self.ok:
            return []
        has_setpoints = self._lower_bound_kw is None
        return violations(
            self._source, self._solution, self._question, binding=binding, has_setpoints=has_setpoints
        )
