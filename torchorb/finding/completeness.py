"""Judging how many equilibria a search has missed, from how often it reached those it lists."""

from collections.abc import Sequence

from torchorb.finding.multistart import MAX_KEPT, Multistart


def missing(hits: Sequence[int]) -> float:
    """Chao's estimate (Scand. J. Stat. 11, 1984); it errs low where basins differ in size."""
    once, twice = hits.count(1), hits.count(2)
    return once**2 / (2 * twice) if twice else once * (once + 1) / 2


def _verdict(hits: Sequence[int], multistart: Multistart) -> str:
    starts = multistart.starts
    if len(multistart.roots) >= MAX_KEPT:
        return f"The search stops at {MAX_KEPT} states; there are more, or a continuum of them."
    if not starts:
        return "No search was made."
    if not (hits and multistart.arrivals):
        return f"None of {starts} starts led to an equilibrium; more --guesses may find one."
    if once := hits.count(1):
        return (
            f"Probably incomplete: {once} of these came from only one of {starts} starts, "
            f"which suggests about {max(1, round(missing(hits)))} more. Raise --guesses."
        )
    return (
        f"Probably complete: each of these came from at least {min(*hits, starts)} of {starts} "
        "starts. A state with a far smaller basin would be missed."
    )


def remarks(hits: Sequence[int], multistart: Multistart) -> list[str]:
    """Sentences for the user. `hits` counts the starts that led to each state of the list."""
    sentences = [_verdict(hits, multistart)]
    if count := multistart.faded:
        sentences.append(
            f"Not listed are the states that {count} starts reached where f vanishes only "
            "because a rate has faded or is switched off."
        )
    return sentences
