"""NumPyro keeps one stack of handlers for the whole process, so threads must take turns with it.

Hold the lock around any code that reaches `numpyro.sample` or its kin. Such code is only traced,
so compiling and sampling still run side by side.
"""

import threading

HANDLER_LOCK = threading.RLock()
