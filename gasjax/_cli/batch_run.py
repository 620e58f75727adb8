"""One run of `gasjax batch`: solve each part that is not yet done, then join the parts."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

import gasjax
from gasjax._cli.batch_solver import Solver
from gasjax._cli.inputs import load_network
from gasjax._cli.output import note, print_json, show
from gasjax._errors import InputError, name_some
from gasjax._io.batch_file import writer_for
from gasjax._io.batch_parts import Parts
from gasjax._io.scenarios import Chunk, count_scenarios, iter_scenarios
from gasjax._launch.digest import digest_of
from gasjax._launch.team import Team
from gasjax._model.solution import INFEASIBLE, STATUS_NAMES

_CAUSES_SHOWN, _SCENARIOS_SHOWN = 10, 3


def run_in_team(args: Namespace, team: Team) -> int:
    write, parts = writer_for(args.out), Parts(args.out)
    if any(Path(source).resolve() == parts.target for source in (args.scenarios, *args.input)):
        raise InputError("--out would replace an input", str(args.out))
    solver = Solver(load_network(args), args)
    chunks = iter_scenarios(solver.net, args.scenarios, size=solver.part_size)
    identity = {
        "the network": digest_of(solver.net._topology._key, solver.net._numbers).hex(),
        "the options": digest_of(solver.settings, ()).hex(),
        "the version of gasjax": gasjax.__version__,
    }
    if len(set(team.exchange("inputs", repr((identity, args.resume))))) > 1:
        raise InputError("the processes were given different networks or options")
    with ExitStack() as stack:
        if team.leads:
            stack.enter_context(parts.owned(identity, args.resume))
        team.exchange("folder")
        try:
            with _progress(args.job, count_scenarios(args.scenarios), team.leads) as advance:
                count, rows, read = _solve_parts(solver, chunks, parts, team, advance)
            if len(set(team.exchange("scenarios", read))) > 1:
                raise InputError("the processes read different scenarios", str(args.scenarios))
            summary = _Summary()
            if team.leads:
                with _progress("write", rows, True) as advance, parts.finishing() as path:
                    write(path, summary.counting(parts.read(count) if count else [solver.empty()], advance))
        except BaseException:
            if team.leads and parts.found():
                note(f"gasjax: what is done is kept in {parts.folder.name}; add --resume to go on")
            raise
    if team.leads:
        print_json(summary.document(args.out)) if args.json else show(summary.text(args.out))
    # The others wait here, since JAX gives up on a process that is late for its shutdown.
    return int(max(team.exchange("status", str(int(summary.failed > 0)))))


def _solve_parts(
    solver: Solver, chunks: Iterable[Chunk], parts: Parts, team: Team, advance: Callable[[int], None]
) -> tuple[int, int, str]:
    """Returns the number of parts and of scenarios, and a digest of all that was read."""
    done, read = parts.found(), ""
    count = rows = 0
    writing: Future[None] | None = None
    with ThreadPoolExecutor(1) as writer:
        for number, chunk in enumerate(chunks):
            team.check()
            digest = digest_of((chunk.names, sorted(chunk.errors)), chunk.changes).hex()[:32]
            if done.get(number, digest) != digest:
                raise parts.refusal(f"scenarios {chunk.start + 1:,} to {chunk.start + len(chunk):,}")
            if number not in done and number % team.size == team.index:
                table = solver.solve(chunk)
                # One part is written while the next is solved, and no more wait in memory.
                if writing:
                    writing.result()
                writing = writer.submit(parts.write, number, digest, table)
            count, rows, read = number + 1, rows + len(chunk), digest_of((read, digest), ()).hex()
            advance(len(chunk))
        if writing:
            writing.result()
    if max(done, default=-1) >= count:
        raise parts.refusal("the number of scenarios")
    return count, rows, read


@contextmanager
def _progress(doing: str, total: int | None, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. A log gets a line every half minute."""
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    is_terminal = wanted and sys.stderr.isatty()
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not is_terminal
    ) as bar:
        task_id = bar.add_task(doing, total=total)
        task, said_s = bar.tasks[0], 0.0

        def advance(rows: int) -> None:
            nonlocal said_s
            bar.advance(task_id, rows)
            if wanted and not is_terminal and (task.elapsed or 0) > said_s + 30:
                said_s = task.elapsed or 0
                note(f"gasjax: {doing}: {task.completed:,.0f}" + (f" of about {total:,}" if total else ""))

        yield advance


class _Summary:
    """The count of each status, and of the first few causes of failure."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.causes: Counter[str] = Counter()
        self.examples: dict[str, list[str | int]] = {}
        self.failed = self.outside_limits = 0

    def counting(self, tables: Iterable[pa.Table], advance: Callable[[int], None]) -> Iterator[pa.Table]:
        for table in tables:
            for item in table["status"].value_counts().to_pylist():
                self.statuses[item["values"]] += item["counts"]
            is_failed = pc.is_in(table["status"], pa.array(STATUS_NAMES[INFEASIBLE:]))
            for row in table.select(["scenario", "message"]).filter(is_failed).to_pylist():
                self._add_failure(row["scenario"], row["message"].partition("\n")[0])
            if "within_limits" in table.column_names:
                self.outside_limits += pc.sum(pc.invert(table["within_limits"])).as_py() or 0
            yield table
            advance(len(table))

    def _add_failure(self, scenario: str | int, cause: str) -> None:
        if cause not in self.causes and len(self.causes) >= _CAUSES_SHOWN:
            cause = "other causes; see the column `message`"
        self.failed += 1
        self.causes[cause] += 1
        if self.causes[cause] <= _SCENARIOS_SHOWN:
            self.examples.setdefault(cause, []).append(scenario)

    def document(self, out: Path) -> dict[str, object]:
        failures = [
            {"message": cause, "count": count, "first_scenarios": self.examples[cause]}
            for cause, count in self.causes.most_common()
        ]
        counts = {"scenarios": self.statuses.total(), "failed": self.failed, "statuses": dict(self.statuses)}
        return {"out": str(out), **counts, "failures": failures}

    def text(self, out: Path) -> str:
        total = self.statuses.total()
        lines = [f"{total:,} scenario{'s' * (total != 1)} written to {out}"]
        lines += [f"{count:>12,} {status}" for status, count in self.statuses.most_common()]
        if self.outside_limits:
            lines.append(f"In {self.outside_limits:,} a limit is broken.")
        if self.failed:
            lines.append(f"{self.failed:,} failed:")
        for cause, count in self.causes.most_common():
            more = ", ..." * (count > _SCENARIOS_SHOWN)
            lines.append(f"{count:>12,} {cause} (scenario {name_some(self.examples[cause])}{more})")
        return "\n".join(lines)
