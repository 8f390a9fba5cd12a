"""The first step of an operation on several variables, whose break points must stay apart."""

from collections.abc import Sequence
from operator import itemgetter

import jax
from jaxtyping import ArrayLike

from .._jax.batching import over_axes
from .law import Law
from .renudging import renudged
from .sketch import Operand, Sketch, Whole, sketch_of
from .ties import evened


def _sketches(wholes: Whole) -> Sketch:
    """A batch of one uses the programs of no batch."""
    if wholes.error.shape != (1,):
        return over_axes(sketch_of, wholes.error.shape, wholes)
    return jax.tree.map(itemgetter(None), sketch_of(jax.tree.map(itemgetter(0), wholes)))


def readied(wholes: Sequence[Whole], places: Sequence[ArrayLike | None]) -> list[Operand]:
    """These variables, or batches of them, with nudges that differ and are equally wide.

    `places` number them. One without a place keeps its nudges.
    """
    given = [whole.outline for whole in wholes]
    outlines = [
        own if place is None else renudged(own, given, place)
        for own, place in zip(given, places, strict=True)
    ]
    apart = (whole._replace(outline=own) for whole, own in zip(wholes, outlines, strict=True))
    return evened(*map(Operand, outlines, map(_sketches, apart)))


def readied_pair(x: Law, y: Law, are_copies: bool = False) -> list[Operand]:
    """The first may be a running total, whose nudges would shrink away if each step changed them.
    Those of sums of copies of one variable move as one."""
    return readied([x.whole(), y.whole()], [None, None if are_copies else 0.0])
