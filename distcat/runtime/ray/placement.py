"""Which actor holds each shard of a data set, as actors come and go."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from distcat.data.source import Loader
from distcat.errors import InputError
from distcat.runtime import tree
from distcat.runtime.ray import liveness
from distcat.runtime.ray.crew import Call, Calls, Crew, Member
from distcat.runtime.ray.parcel import Failure
from distcat.runtime.ray.relay import Post
from distcat.runtime.worker import ShardRecipe, Work, work_for

log = logging.getLogger("distcat")

REPLACEMENT_SECONDS = 15.0
"""The least time that a replacement gets to start, before survivors take over its shards."""


class Placement:
    """Each shard has a home seat. It lives elsewhere only while nobody is up in that seat.

    A shard has one holder at any moment, and only the holder is given its tasks, so no row is
    counted twice, even while a second copy is loading.
    """

    def __init__(
        self, crew: Crew, data: int, recipes: Sequence[ShardRecipe], first: Sequence[Loader]
    ) -> None:
        """`first` has a loader for each shard's first reading. A recipe's own is for any later one."""
        self.data = data
        self.indices: dict[int, int] = {}  # by slot, for the shards that have rows
        self._crew = crew
        self._shares: dict[Member, Work] = {}  # in the order of seats
        self._posted: dict[Member, Work] = {}  # the shares that the actors know of
        # Empty shards are removed.
        self._recipes = {r.slot: r._replace(loader=first[r.slot], fingerprints={}) for r in recipes}
        self._unread = {recipe.slot: recipe for recipe in recipes}
        runs = tree.deal(len(recipes), len(crew.members))
        self._homes = {slot: seat for seat, run in enumerate(runs) for slot in run}
        self._holders: dict[int, Member] = {}
        self._loading: Calls = {}
        self._load_seconds = 0.0
        self._settled_at = -1  # the crew's count of changes

    def load(self, loaded: Callable[[], None]) -> None:
        """Read every shard for the first time."""
        started = time.monotonic()
        self._settle(loaded)
        self._load_seconds = time.monotonic() - started

    def line_up(self) -> list[Member]:
        """The holders of the shards, each ready for a round. The first is the root of their tree."""
        while True:
            self._settle()
            members = list(self._shares)
            self._crew.catch_up(members)
            if self._posted != self._shares:
                self._post(members)
            if not any(member.lost for member in members):
                return members

    def _settle(self, loaded: Callable[[], None] = lambda: None) -> None:
        """Return once every shard has a holder. Shards on their way home load in the background."""
        crew = self._crew
        crew.admit()
        if self._settled_at == crew.changes and not self._loading:
            return
        self._collect(loaded, block=False)
        while True:
            crew.muster(crew.minimum)
            self._settled_at = crew.changes
            self._holders = {slot: member for slot, member in self._holders.items() if not member.lost}
            self._start_loads()
            if len(self._holders) == len(self._recipes):
                break
            if self._loading:
                self._collect(loaded, block=True)
            else:
                crew.admit(liveness.HEARTBEAT_SECONDS)
        self.indices = {slot: index for index, slot in enumerate(self._recipes)}
        held = defaultdict(list)
        for slot, member in sorted(self._holders.items()):
            held[member].append(slot)
        self._shares = {m: work_for(held[m], self.indices) for m in sorted(held, key=lambda m: m.seat)}

    def _post(self, members: list[Member]) -> None:
        """Tell each member its shards, and whom it calls."""
        self._posted = {}
        calls: Calls = {}
        for member, called in zip(members, tree.children(len(members)), strict=True):
            below = [members[child] for child in called]
            children = {child.seat: child.actor for child in below}
            spans_nodes = any(child.node != member.node for child in below)
            post = Post(member.seat, self._shares[member], (0, len(self.indices)), children, spans_nodes)
            calls[member.actor.appoint.remote(self.data, post)] = Call(member)
        for _, answer in self._crew.gather(calls):
            if isinstance(answer, Failure):
                answer.throw()
        self._posted = self._shares

    def _start_loads(self) -> None:
        crew = self._crew
        moving = {s: c.member for c in self._loading.values() if not c.member.lost for s in c.subject}
        burden = Counter((self._holders | moving).values())
        # Waiting for a replacement is worth about as much as the two loads that it would save.
        patience = min(crew.wait, max(REPLACEMENT_SECONDS, self._load_seconds))
        wanted, adopted = defaultdict(list), 0
        for slot, recipe in self._recipes.items():
            home = crew.members[self._homes[slot]]
            if slot in moving or self._holders.get(slot) is home:
                continue
            if home.up:
                wanted[home].append(recipe)
            elif slot not in self._holders and time.monotonic() - home.vacated >= patience:
                survivor = min(crew.up(), key=burden.__getitem__)
                burden[survivor] += 1
                wanted[survivor].append(recipe)
                adopted += 1
        if adopted:
            log.warning(
                "%d shards go to the %d workers that are up, until more arrive", adopted, len(crew.up())
            )
        for member, recipes in wanted.items():
            # As many in a call as the worker reads at once, so that progress shows.
            size = max(1, crew.layout.threads // recipes[0].threads)
            for start in range(0, len(recipes), size):
                batch = recipes[start : start + size]
                reference = member.actor.load.remote(self.data, batch)
                self._loading[reference] = Call(member, [recipe.slot for recipe in batch])

    def _collect(self, loaded: Callable[[], None], block: bool) -> None:
        self._settled_at = -1  # if this raises, the next round must start afresh
        for call, answer in self._crew.poll(self._loading, 1 if block else len(self._loading), block):
            if isinstance(answer, Failure):
                answer.throw()
            for slot, (has_rows, fingerprints) in zip(call.subject, answer, strict=True):
                if slot in self._unread:
                    self._recipes[slot] = self._unread.pop(slot)._replace(fingerprints=fingerprints)
                    self._crew.progressed()
                    loaded()
                elif not has_rows:
                    raise InputError(
                        f"Shard {slot} has lost its rows since it was loaded. Load the data again."
                    )
                if has_rows:
                    self._hand_over(slot, call.member)
                else:
                    del self._recipes[slot]

    def _hand_over(self, slot: int, member: Member) -> None:
        if member.lost:
            return
        previous = self._holders.get(slot)
        self._holders[slot] = member
        if previous is not None and not previous.lost:
            previous.actor.unload.remote(self.data, [slot])
            log.info("Shard %d is back on worker %d", slot, member.seat)
