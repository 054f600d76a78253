"""On the default `PYTHONPATH` of jobs, so that no Python that they start lists the repository to import.

A job may start any Python, so this file keeps to what Python 2 can parse.
"""

import os
import sys

_here = os.path.dirname(os.path.abspath(__file__))
_path = [os.path.abspath(_entry) for _entry in sys.path]
# This file hides any other of its name, such as the installation's own, which must still run.
_rest = sys.path[_path.index(_here) + 1 :] if _here in _path else []

# Knit recipes have the user's environment, where ROOT_DIR may mean something else.
_root = os.environ.get("LMAKE_PROJECT_DIR") or os.environ.get("ROOT_DIR")
if _root and "LMAKE_AUTODEP_ENV" in os.environ and sys.version_info[:2] >= (3, 7):
    import _lmake_finders

    _lmake_finders.install(_root)

if sys.version_info[:2] >= (3, 5):  # noqa: UP036
    from _frozen_importlib import module_from_spec
    from _frozen_importlib_external import PathFinder

    _spec = PathFinder.find_spec(__name__, _rest)
    if _spec and _spec.loader:
        sys.modules[__name__] = module_from_spec(_spec)
        _spec.loader.exec_module(sys.modules[__name__])
else:
    import imp

    try:
        _found = imp.find_module(__name__, _rest)
    except ImportError:
        pass
    else:
        imp.load_module(__name__, *_found)
