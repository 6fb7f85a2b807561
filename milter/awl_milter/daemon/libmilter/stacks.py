"""Tells Python 3.14 which thread's stack a callback is running on.

pymilter gives each connection one thread state, and libmilter moves the connection between its threads. Python 3.14
keeps the first thread's stack bounds in that state. On another thread it can take the stack for nearly full, and
then puts off freeing objects, so that memory grows with every message. The public call that resets the bounds
goes back to the first thread's, so this uses the private one, where there is one.
"""

import ctypes

_measure_stack = getattr(ctypes.pythonapi, "_Py_InitializeRecursionLimits", None)
_thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_Get", ctypes.pythonapi))


def use_this_stack() -> None:
    if _measure_stack is not None:
        _measure_stack(ctypes.c_void_p(_thread_state()))
