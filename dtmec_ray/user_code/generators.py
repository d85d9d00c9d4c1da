"""Seeding all randomness in a user's code: the global generators, and those that it creates without a seed."""

import gc
import random
import sys
import types
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

_MOST_OBJECTS = 100_000  # The limit of a search for the generators that an object holds.
_NOT_SEARCHED = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.FrameType, np.ndarray)


class GlobalGenerators:
    """A context in which `np.random` and `random` use private, seeded streams.

    A generator that is created inside without a seed gets its seed from here, not from the system. Swapping torch's
    generator takes longer than a step of many envs, so it needs `with_torch`. `np.random` draws normal numbers in
    pairs, and a swap loses the spare one unless `keeps_normal` is set.
    """

    def __init__(self, seed: int, *, with_torch: bool = False, keeps_normal: bool = False) -> None:
        self._seed = seed
        self._numpy: Any = np.random.MT19937(seed)
        self._python = random.Random(seed).getstate()
        self._torch: Any = None
        if with_torch:
            import torch

            self._torch = torch.Generator().manual_seed(seed).get_state()
        self._asked: Counter[str] = Counter()
        self._given: set[int] = set()
        self._seeded_python: list[random.Random] = []
        self._outer: GlobalGenerators | None = None
        self._keeps_normal = keeps_normal
        self._with_spare_normal: Any = None

    def __enter__(self) -> None:
        self._outer = _ENTERED.get()
        if self._outer:
            self._outer._pause()
        else:
            _ask_for_seeds(*_OUR_SEEDS)
        self._swap()
        self._go_on()
        _ENTERED.set(self)

    def __exit__(self, *error: object) -> None:
        _ENTERED.set(self._outer)
        self._pause()
        self._swap()
        if self._outer:
            self._outer._go_on()
        else:
            _ask_for_seeds(*_USUAL_SEEDS)
        self._outer = None

    def _pause(self) -> None:
        if self._keeps_normal:
            state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
            self._with_spare_normal = state if state["has_gauss"] else None

    def _go_on(self) -> None:
        if self._with_spare_normal:
            np.random.set_state(self._with_spare_normal)  # noqa: NPY002

    def entropy(self, python_generator: random.Random | None = None) -> int:
        """The seed for a generator that was given none."""
        # Each module has its own counter. A library may create generators on import, and one process may have imported
        # it already while another has not.
        module = _module_being_imported()
        self._asked[module] += 1
        sequence = np.random.SeedSequence((self._seed, zlib.crc32(module.encode()), self._asked[module]))
        entropy = int.from_bytes(sequence.generate_state(4).tobytes(), "little")
        self._given.add(entropy)
        if python_generator is not None:
            self._seeded_python.append(python_generator)
        return entropy

    def position(self) -> str:
        """A string that changes with every draw from `np.random` or `random`. Call it outside the context."""
        return repr((self._numpy.state["state"]["pos"], self._numpy.state["state"]["key"][0], self._python))

    def unseeded_in(self, owner: Any) -> list[Any]:
        """The generators of `owner` that got their seed from `entropy`."""
        if not self._given:
            return []
        return [generator for generator in generators_in(owner) if self._has_seeded(generator)]

    def _has_seeded(self, generator: Any) -> bool:
        if isinstance(generator, np.random.BitGenerator):
            entropy = getattr(generator.seed_seq, "entropy", None)
            return isinstance(entropy, int) and entropy in self._given
        return generator in self._seeded_python

    def _swap(self) -> None:
        numpy = get_bit_generator()
        python = random.getstate()
        set_bit_generator(self._numpy)
        random.setstate(self._python)
        self._numpy = numpy
        self._python = python
        if self._torch is not None:
            import torch

            state = torch.get_rng_state()
            torch.set_rng_state(self._torch)
            self._torch = state


_ENTERED: ContextVar[GlobalGenerators | None] = ContextVar("generators", default=None)


_NUMPY: Any = np.random.bit_generator
_RANDOM: Any = random
_USUAL_SEEDS = (_NUMPY.randbits, random.Random.seed, random.seed)


def _randbits(count: int) -> int:
    entered = _ENTERED.get()
    return entered.entropy() if entered else int(_USUAL_SEEDS[0](count))


def _seed(self: random.Random, a: Any = None, version: int = 2) -> None:
    if a is None and (entered := _ENTERED.get()) and not _asked_by_tempfile():
        a = entered.entropy(self)
    _USUAL_SEEDS[1](self, a, version)


def _seed_global_generator(a: Any = None, version: int = 2) -> None:
    _seed(_RANDOM._inst, a, version)


_OUR_SEEDS = (_randbits, _seed, _seed_global_generator)


def _ask_for_seeds(randbits: Any, seed_method: Any, seed_function: Any) -> None:
    """Set where NumPy and `random` get the seed of a generator that is given none."""
    _NUMPY.randbits = randbits
    _RANDOM.Random.seed = seed_method
    _RANDOM.seed = seed_function


def _frames() -> Iterator[types.FrameType]:
    frame: types.FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _asked_by_tempfile() -> bool:
    """Whether `tempfile` asks for the seed. Its file names must differ between processes."""
    return any(frame.f_globals.get("__name__") == "tempfile" for frame in _frames())


def _module_being_imported() -> str:
    """The innermost module that is being imported by the user's code; an empty string if there is none."""
    for frame in _frames():
        name = str(frame.f_globals.get("__name__"))
        if frame.f_code.co_name == "<module>":
            return name
        if name.startswith("dtmec_ray.") and name != __name__:
            break
    return ""


def objects_in(owner: Any, but_not: Any = None) -> Iterator[Any]:
    """`owner` and all objects that it holds, breadth first. Classes, modules and functions are not searched."""
    seen = {id(owner), id(but_not)}
    waiting = [owner]
    for thing in waiting:
        yield thing
        for inner in gc.get_referents(thing):
            is_plain = isinstance(inner, (str, int, float, *_NOT_SEARCHED))
            if not is_plain and id(inner) not in seen and len(waiting) < _MOST_OBJECTS:
                seen.add(id(inner))
                waiting.append(inner)


def generators_in(owner: Any) -> list[Any]:
    """The random generators of NumPy, `random` and torch that `owner` holds."""
    kinds: tuple[type, ...] = (np.random.BitGenerator, random.Random)
    if "torch" in sys.modules:
        kinds += (sys.modules["torch"].Generator,)
    found = (thing for thing in objects_in(owner) if isinstance(thing, kinds))
    return [generator for generator in found if not isinstance(generator, random.SystemRandom)]


def reseed(generators: Iterable[Any], rng: np.random.Generator) -> None:
    """Give each generator a new stream, in place."""
    for generator in generators:
        seed = int(rng.integers(2**63))
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(seed).state
        elif isinstance(generator, random.Random):
            generator.seed(seed)
        else:
            generator.manual_seed(seed)


def state_of(generator: Any) -> str:
    """A string that is equal for two generators that will draw the same numbers."""
    if isinstance(generator, np.random.BitGenerator):
        return repr(generator.state)
    if isinstance(generator, random.Random):
        return repr(generator.getstate())
    return repr(generator.get_state().tolist())
