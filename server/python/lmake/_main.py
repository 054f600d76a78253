"""What the server runs: `rules OUT`, `sources OUT` or `evaluate`, as its `description.rs` lays out."""

import os
import sys


def main() -> None:
    package = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(package)]
    sys.path.insert(0, os.path.dirname(package))
    sys.dont_write_bytecode = True
    sys.reading_makefiles = True  # type: ignore[attr-defined]
    mode, *arguments = sys.argv[1:]
    del sys.argv[1:]
    if mode == "evaluate":
        from lmake._reader.evaluator import serve

        serve()
    else:
        from lmake._reader.reading import read

        read(mode, os.path.abspath(arguments[0]))


if __name__ == "__main__":
    main()
