"""Runs a search: hands out tasks, and alone decides what is new and what is saved."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

from torchorb.ends.routes import Route
from torchorb.refinement.observer import Observer, Tag
from torchorb.refinement.orbit import Orbit, Status
from torchorb.studies.search import tasks
from torchorb.studies.search.distinct import Known, family_holding, most_orbits
from torchorb.studies.search.executors import Executor, Task
from torchorb.studies.search.plan import Planned
from torchorb.studies.search.records import (
    IMPOSSIBLE,
    PROMISING,
    SAME_FAMILY,
    Journal,
    MemberRecord,
    Network,
)
from torchorb.studies.search.tasks import Context, Result

Pair = tuple[str, str]
# Before a route is given up; fewer where dimensions are against it.
_FAILURES_PER_ROUTE, _FAILURES_AGAINST_ODDS = 6, 2
_FRUITLESS = {
    Status.LOCAL_MINIMUM,
    Status.CHAIN,
    Status.OUT_OF_BUDGET,
    Status.UNDER_RESOLVED,
    Status.NEAR_MISS,
}


def _pair(item: MemberRecord | Orbit) -> Pair:
    return item.origin, item.destination


def _resolution_rank(record: MemberRecord) -> int:
    return 0 if record.curve is None else round(math.log2(record.misfit + 1e-4))


class Coordinator:
    """Candidates of one pair are refined one at a time in a fixed order, so the orbits that come
    out do not depend on the number of workers, or on where a run was interrupted.
    """

    def __init__(
        self,
        context: Context,
        pairs: Sequence[Pair] | None,
        executor: Executor,
        journal: Journal,
        observer: Observer,
    ) -> None:
        self.context, self.pairs, self.executor = context, pairs, executor
        self.journal, self.observer = journal, observer
        self.records = {record.member: record for record in journal.records()}
        self._obstacles = [
            "" if context.settings.free or r.is_truncated else r.obstacle()
            for r in context.plan.routes
        ]
        self._capacities = {
            state.label: most_orbits(state)
            for state in context.equilibria
            if not context.settings.free
        }
        self._turns: dict[object, deque[int]] = defaultdict(deque)
        self.orbits: list[Orbit] = []
        self.known: dict[Pair, list[Known]] = defaultdict(list)
        by_name = {record.name: record for record in self.records.values()}
        # Release b6f3315 kept no record of a member with a moving end until it was solved.
        by_name = {r.name: r for r in map(self._unscreened, self._moving_members())} | by_name
        for orbit in journal.orbits():
            self._remember(orbit)
            record = by_name.get(orbit.settings["member"])
            if record and record.outcome == PROMISING:  # stopped between the two writes
                self._store([replace(record, outcome=str(Status.CONVERGED), curve=None)])
        if self.records:
            observer.note(
                f"resuming with {len(self.records)} members and {len(self.orbits)} orbits"
            )

    def _moving_members(self) -> list[Planned]:
        plan = self.context.plan
        return [each for each in plan.members.values() if plan.routes[each.route].is_truncated]

    def _unscreened(self, member: Planned) -> MemberRecord:
        """Shots at a moving end come ranked by how near they pass, and are dear to screen."""
        return replace(self.context.plan.record(member), outcome=PROMISING)

    def _remember(self, orbit: Orbit) -> None:
        self.orbits.append(orbit)
        self.known[_pair(orbit)].append(Known.of(self.context.system, orbit))

    def _store(self, records: list[MemberRecord], orbit: Orbit | None = None) -> None:
        self.journal.save(records, orbit)
        self.records.update((record.member, record) for record in records)

    def _absorb(self, result: Result) -> None:
        if not self.executor.is_live:
            for record in result.records:
                earlier = self.records.get(record.member)
                fresh = record.history[len(earlier.history) if earlier else 0 :]
                self.observer.checked([Tag(record.name)] * len(fresh), fresh, list)
        parent = result.records[0].member
        # Numbers that follow from the parent's do not depend on the order of arrival.
        parts = [
            replace(part, member=self.context.plan.first_part + 2 * parent + half)
            for half, part in enumerate(result.parts)
            if not result.records[0].is_part and (self.pairs is None or _pair(part) in self.pairs)
        ]
        self._store([*result.records, *parts], result.orbit)
        if result.orbit:
            self._remember(result.orbit)
            self.observer.finished(result.records[0].name, result.orbit)

    def _reason_not_to_screen(self, index: int, is_reserve: bool) -> tuple[str, str] | None:
        route = self.context.plan.routes[index]
        if obstacle := self._obstacles[index]:
            return IMPOSSIBLE, obstacle
        if reason := self._exhausted(route.origin.label):
            return "not refined", reason
        if family := self._family_of(index):
            return SAME_FAMILY, family.name
        if route.is_truncated or not route.origin.resolution:
            return None
        if route.spare_dimensions(self.context.plan.free) >= 0:
            return None
        # Against the count, a PDE's orbit needs a structure that was not declared.
        found = [
            r
            for r in self.records.values()
            if _pair(r) == (route.origin.label, route.destination.label)
            and r.outcome == Status.CONVERGED
        ]
        if not route.symmetries and any(r.route != index for r in found):
            return "not refined", "too few dimensions, and a symmetric orbit draws such members"
        if is_reserve and all(r.route != index for r in found):
            return "not refined", "too few dimensions, and no blend or trajectory converged"
        return None

    def _screen(self, members: list[Planned]) -> None:
        plan = self.context.plan
        groups: dict[object, list[Planned]] = defaultdict(list)
        settled, reason_for = [], cache(self._reason_not_to_screen)
        for member in members:
            if member.number in self.records:
                continue
            if reason := reason_for(member.route, plan.is_reserve(member)):
                settled.append(replace(plan.record(member), outcome=reason[0], detail=reason[1]))
            elif plan.routes[member.route].is_truncated:
                settled.append(self._unscreened(member))
            else:
                groups[plan.routes[member.route].symmetries].append(member)
        if settled:
            self._store(settled)
        # A task fills a batch twice over, and is the most that an interruption can lose.
        share = math.ceil(sum(map(len, groups.values())) / self.executor.workers)
        largest = max(1, min(2 * self.context.batch_size, share))
        for group in sorted(groups.values(), key=len, reverse=True):
            size = math.ceil(len(group) / math.ceil(len(group) / largest))
            for start in range(0, len(group), size):
                self.executor.submit(tasks.screen, group[start : start + size])
        self.observer.stage("screening members", len(self.records), len(plan.members))
        for result in self.executor.results():
            self._absorb(result)
            self.observer.stage("screening members", len(self.records), len(plan.members))

    def _family_of(self, index: int) -> Known | None:
        route = self.context.plan.routes[index]
        known = self.known[route.origin.label, route.destination.label]
        return family_holding(known, route, len(self.context.settings.free))

    def _exhausted(self, origin: str) -> str:
        listed = sum(orbit.origin == origin for orbit in self.orbits)
        is_full = listed >= self._capacities.get(origin, math.inf)
        return f"every orbit that leaves {origin} is listed" if is_full else ""

    def _turns_of(self, record: MemberRecord) -> deque[int]:
        """The members under way whose results can spare this one's successors, oldest first."""
        is_limited = self._capacities.get(record.origin, math.inf) < math.inf
        return self._turns[record.origin if is_limited else _pair(record)]

    def _submit(self, task: Task, record: MemberRecord, *arguments: object) -> None:
        self._turns_of(record).append(record.member)
        self.executor.submit(task, record, *arguments)

    def _results_in_turn(self) -> Iterator[Result]:
        """Pairs can share an origin's few orbits, and speed must not decide which one goes on."""
        early: dict[int, Result] = {}
        for result in self.executor.results():
            early[result.records[0].member], turns = result, self._turns_of(result.records[0])
            while turns and turns[0] in early:
                yield early.pop(turns.popleft())

    def _reason_to_skip(self, record: MemberRecord) -> tuple[str, str] | None:
        allowed = _FAILURES_PER_ROUTE
        if reason := self._exhausted(record.origin):
            return "not refined", reason
        if not record.is_part:
            if family := self._family_of(record.route):
                return SAME_FAMILY, family.name
            route = self.context.plan.routes[record.route]
            if not route.is_truncated and route.spare_dimensions(self.context.plan.free) < 0:
                allowed = _FAILURES_AGAINST_ODDS
        failures = sum(
            other.outcome in _FRUITLESS
            for other in self.records.values()
            if other.route == record.route and _pair(other) == _pair(record)
        )
        if failures >= allowed:
            return "not refined", f"{allowed} better members of its route failed"
        return None

    def _submit_next(self, queue: list[MemberRecord]) -> None:
        skipped = []
        while queue:
            record = queue.pop(0)
            if (reason := self._reason_to_skip(record)) is None:
                self._submit(tasks.refine, record, list(self.known[_pair(record)]))
                break
            skipped.append(replace(record, outcome=reason[0], detail=reason[1], curve=None))
        if skipped:
            self._store(skipped)

    def _refine(self, title: str, is_due: Callable[[MemberRecord], bool]) -> None:
        waiting = [r for r in self.records.values() if r.outcome == PROMISING and is_due(r)]
        queues: dict[Pair, list[MemberRecord]] = defaultdict(list)
        # Routes run from most symmetric to least; within one, the best-resolved member goes first.
        for record in sorted(waiting, key=lambda r: (r.route, _resolution_rank(r), r.member)):
            queues[_pair(record)].append(record)
        for queue in queues.values():
            self._submit_next(queue)
        for result in self._results_in_turn():
            self._absorb(result)
            self._submit_next(queues[_pair(result.records[0])])
            left = sum(self.records[r.member].outcome == PROMISING for r in waiting)
            self.observer.stage(title, len(waiting) - left, len(waiting))

    def _members(self) -> list[MemberRecord]:
        return [self.records[number] for number in sorted(self.records)]

    def _remarks(self) -> list[str]:
        free = len(self.context.settings.free)
        missing: dict[Pair, int] = {}
        for route, obstacle in zip(self.context.plan.routes, self._obstacles, strict=True):
            pair = route.origin.label, route.destination.label
            if not (self.known[pair] or obstacle or self._exhausted(pair[0])):
                spare = max(each.spare_dimensions(free) for each in (route, route.within_planes()))
                lacking = 0 if route.is_truncated else -spare  # the plan has no others
                missing[pair] = min(missing.get(pair, 10**6), lacking)
        remarks = [
            f"Distinct orbits or families: {len(self.orbits)}, from {len(self.records)} members."
        ]
        if likely := [f"{a}→{b}" for (a, b), count in missing.items() if count <= 0]:
            remarks.append(
                f"Not found, though dimensions allow it (try more --seeds): {', '.join(likely)}."
            )
        if unlikely := [f"{a}→{b} ({count})" for (a, b), count in missing.items() if count > 0]:
            remarks.append(
                "Not found; by the dimensions of the manifolds these need, in general, this many "
                f"more free parameters (--free NAME): {', '.join(unlikely)}."
            )
        if barred := [f"{a}→{b}" for a, b in self.context.plan.barred]:
            remarks.append(
                "Not tried, since symmetry, a first integral or the dimensions are against them "
                f"(`connect` says which): {', '.join(barred)}."
            )
        return remarks

    def _explore(self, is_due: Callable[[Planned, Route], bool]) -> None:
        plan = self.context.plan
        wave = {
            n: each for n, each in plan.members.items() if is_due(each, plan.routes[each.route])
        }
        if wave:
            self._screen(list(wave.values()))
            self._refine("refining the promising", lambda record: record.member in wave)

    def _explore_equilibria(self, is_symmetric: bool, is_reserve: bool) -> None:
        self._explore(
            lambda member, route: (
                not route.is_truncated
                and bool(route.symmetries) == is_symmetric
                and self.context.plan.is_reserve(member) == is_reserve
            )
        )

    def run(self) -> Network:
        try:
            # Symmetric members are cheap, and the families that they find spare many of the others.
            for is_symmetric, is_reserve in product((True, False), (False, True)):
                self._explore_equilibria(is_symmetric, is_reserve)
            self._refine("trying the parts of chains", lambda record: record.is_part)
            self._explore(lambda _, route: route.is_truncated)
        except KeyboardInterrupt:
            self.journal.summarise(self._members())
            raise
        self.journal.summarise(self._members())
        orbits = sorted(self.orbits, key=lambda orbit: (*_pair(orbit), orbit.settings["member"]))
        return Network(self.context.equilibria, orbits, self._members(), self._remarks())
