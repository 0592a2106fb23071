"""Random generators. A fork would repeat their numbers in every job.

The global ones are always reseeded. An instance is reseeded if its seed came from the system, which
can only be told by watching while it is made.
"""

from __future__ import annotations

import os
import sys
from _weakref import ref

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

TWISTER_WORDS = 624


class Seeds:
    def __init__(self) -> None:
        self._originals: list[tuple[Any, str, Any]] = []
        self._unseeded: dict[int, ref[Any]] = {}  # instances of random.Random, by id
        self._entropy: set[int] = set()  # what numpy may have drawn for a SeedSequence
        self._bit_generators: list[Any] = []
        self._numpy_global: Any = None
        self.legacy_generators: list[Any] = []  # a child zygote's preloads may draw from them

    def watch(self) -> None:
        random = __import__("random")
        seed, setstate, urandom = random.Random.seed, random.Random.setstate, random._urandom

        def watched_seed(generator: Any, a: object = None, version: int = 2) -> None:
            seed(generator, a, version)
            self._unseeded.pop(id(generator), None)
            if a is None:
                self._unseeded[id(generator)] = ref(generator)

        def watched_setstate(generator: Any, state: object) -> None:
            setstate(generator, state)
            self._unseeded.pop(id(generator), None)

        def watched_urandom(size: int) -> bytes:
            drawn: bytes = urandom(size)
            self._entropy.add(int.from_bytes(drawn, "big"))
            return drawn

        for owner, name, watcher in ((random.Random, "seed", watched_seed),
                                     (random.Random, "setstate", watched_setstate),
                                     (random, "_urandom", watched_urandom)):
            self._originals.append((owner, name, getattr(owner, name)))
            setattr(owner, name, watcher)

    def stop_watching(self, objects: list[Any]) -> None:
        for original in self._originals:
            setattr(*original)
        numpy_random = sys.modules.get("numpy.random")
        if hasattr(numpy_random, "BitGenerator"):
            self._find_bit_generators(numpy_random, objects)
        self._entropy.clear()

    def _find_bit_generators(self, numpy_random: Any, objects: list[Any]) -> None:
        def is_unseeded(bits: Any) -> bool:
            entropy = getattr(bits._seed_seq, "entropy", None)
            return isinstance(entropy, int) and entropy in self._entropy

        bit_generator, legacy = numpy_random.BitGenerator, numpy_random.RandomState
        shared = numpy_random.mtrand._rand._bit_generator
        if type(shared) is numpy_random.MT19937:
            self._numpy_global = shared
        else:
            self._bit_generators.append(shared)
        self.legacy_generators = []
        for thing in objects:
            if bit_generator in type(thing).__mro__ and thing is not shared and is_unseeded(thing):
                self._bit_generators.append(thing)
            elif legacy in type(thing).__mro__ and (thing._bit_generator is shared
                                                    or is_unseeded(thing._bit_generator)):
                # It may be holding the second of a pair of normal deviates.
                thing.set_state({**thing.get_state(legacy=False), "has_gauss": 0})
                self.legacy_generators.append(thing)

    def renew(self) -> None:
        """The `random` module sees to its global generator itself."""
        for reference in list(self._unseeded.values()):
            generator = reference()
            if generator is not None:
                generator.seed()
        for bits in self._bit_generators:
            bits.__init__()
        if self._numpy_global is not None:
            # As good as numpy.random.seed(), which would touch a hundred more pages.
            key = memoryview(os.urandom(4 * TWISTER_WORDS)).cast("I")
            self._numpy_global.state = {"bit_generator": "MT19937",
                                        "state": {"key": key, "pos": TWISTER_WORDS}}
