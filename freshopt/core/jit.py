"""Compile loops with Numba, and keep the result between runs where that is possible.

Numba tells whether what it kept is out of date by one file: the one that defines the function. So a
compiled function, the helpers that it calls and the constants that it reads must share a file, or
an upgrade could leave old code running. ``tests/core/test_jit.py`` holds every such file to that.
"""

# These two take a lock before a fork. They are imported here, so that their hooks are registered
# before ours and therefore run after it: the thread that we wait for may need those locks.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import pickle
import threading
from collections.abc import Callable
from typing import Any

#: What Numba raises if its cache is on a full disk, or holds a file that was cut short.
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)


class Compiled:
    """A compiled function that Python calls. If no cache can be used, it does without one."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        from numba import njit

        self._uncached = njit(**options)(function)
        try:
            self._dispatcher = njit(cache=True, **options)(function)
        except RuntimeError:  # no folder can be written to, as in a container with no home
            self._dispatcher = self._uncached

    def __call__(self, *arguments: Any) -> Any:
        return self._attempt(lambda dispatcher: dispatcher(*arguments))

    def load(self, signature: str) -> None:
        """Load or compile the function for some types of argument, ahead of its first call."""
        if hasattr(self._dispatcher, "compile"):  # under NUMBA_DISABLE_JIT it is a plain function
            self._attempt(lambda dispatcher: dispatcher.compile(signature))

    def _attempt(self, action: Callable[[Any], Any]) -> Any:
        try:
            return action(self._dispatcher)
        except _CACHE_FAULTS:
            self._dispatcher = self._uncached
            return action(self._uncached)


def jit(**options: Any) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator that takes the options of ``numba.njit``."""
    return lambda function: Compiled(function, **options)


def in_background(load: Callable[[], None]) -> threading.Thread:
    """Start loading compiled code in a thread, so that a time limit can hold meanwhile.

    The thread may outlive the call that started it. A fork waits for it, as the child would inherit
    the locks of the importer and the compiler, with no thread to release them.
    """
    # The command line exits without waiting for a thread of this name.
    thread = threading.Thread(target=load, name="solver", daemon=True)

    def wait() -> None:
        if thread is not threading.current_thread():
            thread.join()

    thread.start()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=wait)
    return thread
