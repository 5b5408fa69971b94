"""Draw batches in other processes, since a GPU uses them faster than one core can make them."""

import collections
import contextlib
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

Draw = Callable[[int], Any]
_held: list[Draw] = []  # in a worker


@contextlib.contextmanager
def drawing(draw: Draw, workers: int) -> Iterator[Callable[[Iterable[int]], Iterator[Any]]]:
    """A `map` of `draw`, in order. Enter before using JAX, whose threads do not survive a fork."""

    def ahead(numbers: Iterable[int]) -> Iterator[Any]:
        waiting: collections.deque = collections.deque()
        for number in numbers:
            waiting.append(pool.apply_async(_draw, (number,)))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().get()
        yield from (result.get() for result in waiting)

    if not workers:
        yield lambda numbers: map(draw, numbers)
        return
    with multiprocessing.Pool(workers, _start, (draw,)) as pool:
        yield ahead


def _start(draw: Draw) -> None:
    jax.config.update("jax_platforms", "cpu")
    _held.append(draw)


def _draw(number: int) -> Any:
    return _held[0](number)
