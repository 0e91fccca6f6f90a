"""The finite groups that symmetry operations generate."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache, wraps
from itertools import combinations
from operator import attrgetter
from typing import TypeVar

import numpy as np

from torchorb.errors import InputError
from torchorb.symmetry.operations import Generators, Operation

Item = TypeVar("Item")
MAX_GROUP_ORDER = 512  # beyond this, the operations most likely generate no finite group at all
_exact_key = attrgetter("exact_key")


def _remembered(
    function: Callable[[Operation, Generators], Sequence[Item]],
) -> Callable[[Operation, Iterable[Operation]], list[Item]]:
    """Compute once for each list of operations, since a batch asks for the same few groups."""

    @lru_cache(maxsize=1024)
    def known(identity: Operation, operations: Generators, _: Hashable) -> Sequence[Item]:
        return function(identity, operations)

    @wraps(function)
    def lookup(identity: Operation, operations: Iterable[Operation]) -> list[Item]:
        given = tuple(operations)
        return list(known(identity, given, tuple(map(_exact_key, given))))

    return lookup


@_remembered
def closure(identity: Operation, generators: Generators) -> list[Operation]:
    """Every product of the generators, the identity first."""
    elements, seen = [identity], {identity.key}
    for element in elements:
        for generator in generators:
            product = generator @ element
            if product.key not in seen:
                seen.add(product.key)
                elements.append(product)
        if len(elements) > MAX_GROUP_ORDER:
            raise InputError(f"the symmetries generate more than {MAX_GROUP_ORDER} operations")
    return elements


def minimal_generators(identity: Operation, operations: Iterable[Operation]) -> Generators:
    """Drop each operation that the ones before it already generate."""
    kept: list[Operation] = []
    spanned = {identity.key}
    for operation in operations:
        if operation.key not in spanned:
            kept.append(operation)
            spanned = {g.key for g in closure(identity, kept)}
    return tuple(kept)


@_remembered
def subgroups(identity: Operation, generators: Generators) -> list[Generators]:
    """One subgroup from each conjugacy class, the largest first and the trivial one last.

    Covers the whole group and every subgroup with at most two generators.
    """
    elements = closure(identity, generators)
    index = {g.key: i for i, g in enumerate(elements)}
    table = np.array([[index[(g @ h).key] for h in elements] for g in elements])
    inverse = table.argmin(axis=1)
    others = range(1, len(elements))
    whole = tuple(index[g.key] for g in generators)
    found: list[tuple[int, Generators]] = []
    seen: set[frozenset[int]] = set()
    for chosen in [(), *combinations(others, 1), *combinations(others, 2), whole]:
        members = np.unique([0, *chosen])
        while len(products := np.unique(table[np.ix_(members, members)])) > len(members):
            members = products
        if frozenset(members) not in seen:
            seen.update(frozenset(table[table[g, members], inverse[g]]) for g in range(len(table)))
            found.append((len(members), tuple(elements[i] for i in chosen)))
    return [subgroup for _, subgroup in sorted(found, key=lambda pair: -pair[0])]
