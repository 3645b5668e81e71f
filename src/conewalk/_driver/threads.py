"""The solver's own algebra runs on one BLAS thread, so that its bits do not depend on the cores.

A run enters `one_thread` for each stretch of algebra, and leaves it before the user's function is
called. Some libraries keep a count for each thread of ours, and get it back when that thread
leaves. Others, like the OpenBLAS of NumPy's wheels, have one count for the whole process, and get
it back when the last thread leaves. Until then the user's code in other threads sees one too.

Apple's Accelerate cannot be held to one thread, so with it the steps may depend on the cores.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product
from typing import Any

from threadpoolctl import ThreadpoolController

_PROCESS = 0  # in place of a thread's id, as the owner of a count that all threads share


class _Library:
    def __init__(self, controller: Any) -> None:
        self.get: Callable[[], int] = _own_function(controller, "get")
        self.set: Callable[[int], object] = _own_function(controller, "set")
        self._is_shared: bool | None = None

    def is_shared(self) -> bool:
        """Tried once, while the count is above one, since it depends on the build and version."""
        if self._is_shared is None:
            count = self.get()
            other = threading.Thread(target=self.set, args=(1,))
            try:
                other.start()
                other.join()
                self._is_shared = self.get() == 1
            except RuntimeError:  # no thread can be started
                self._is_shared = True
            finally:
                self.set(count)
        return self._is_shared


def _own_function(controller: Any, verb: str) -> Any:
    """OpenBLAS is called directly if it has a pool of its own.

    There threadpoolctl 3.8 obeys only the first thread that sets a count. So another could not
    restore it, and the user's own limits would be ignored in all threads but ours.
    """
    if controller.internal_api == "openblas" and controller.threading_layer == "pthreads":
        for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
            name = f"{prefix}openblas_{verb}_num_threads{suffix}"
            if function := getattr(controller.dynlib, name, None):
                return function
    return getattr(controller, f"{verb}_num_threads")


@cache
def _libraries() -> list[_Library]:
    return list(map(_Library, ThreadpoolController().select(user_api="blas").lib_controllers))


class _OneThread:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depths: dict[int, int] = {}  # of the threads that are within
        self._saved: dict[tuple[_Library, int], int] = {}  # the user's counts, by their owner

    def __enter__(self) -> None:
        depth = self._depths.get(thread := threading.get_ident(), 0)
        self._move(thread, depth + 1, depth)

    def __exit__(self, *_: object) -> None:
        depth = self._depths[thread := threading.get_ident()] - 1
        self._move(thread, depth, depth)

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """For the user's code, from within."""
        depth = self._depths.get(thread := threading.get_ident(), 0)
        try:
            self._move(thread, 0, 0)
            yield
        finally:
            self._move(thread, depth, depth)

    def forget_other_threads(self) -> None:
        """After a fork they are gone, and would never leave."""
        depth = self._depths.get(thread := threading.get_ident(), 0)
        self._lock, self._depths = threading.Lock(), {}
        if depth or self._saved:
            self._set_depth(thread, depth)

    def _move(self, thread: int, depth: int, if_interrupted: int) -> None:
        try:
            self._set_depth(thread, depth)
        except BaseException:  # Ctrl-C must not leave it half done
            self._set_depth(thread, if_interrupted)
            raise

    def _set_depth(self, thread: int, depth: int) -> None:
        with self._lock:
            if depth:
                self._depths[thread] = depth
                for library in _libraries():
                    if (count := library.get()) != 1:
                        self._saved[library, _PROCESS if library.is_shared() else thread] = count
                        library.set(1)
                return
            self._depths.pop(thread, None)
            for library, owner in list(self._saved):
                if owner == thread or (owner == _PROCESS and not self._depths):
                    if library.get() == 1:  # or else the user has set another meanwhile
                        library.set(self._saved[library, owner])
                    del self._saved[library, owner]


one_thread = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread.forget_other_threads)
