"""On the `PYTHONPATH` of a `DynamicPyRule`, to fix the imports of every Python that the job starts."""

import os
import sys


def _customize() -> None:
    here = os.path.dirname(__file__)
    path = [directory for directory in sys.path if directory != here]
    sys.path[:] = [os.path.dirname(os.path.dirname(here)), *path]
    try:
        import lmake

        lmake.fix_imports()
    finally:
        sys.path[:] = path
    # This file hides the installation's own.
    this = sys.modules.pop("sitecustomize")
    try:
        __import__("sitecustomize")
    except ImportError:
        sys.modules["sitecustomize"] = this


if sys.version_info[:2] >= (3, 8):  # noqa: UP036 (a job may start any Python)
    _customize()
