"""What the server runs: `rules OUT`, `sources OUT` or `evaluate`, as its `description.rs` lays out."""

import gc
import os
import sys


def cache_bytecode(package: str) -> None:
    """`-B` keeps the user's tree clean, but compiling this package anew would double each reading."""
    if not os.path.exists(os.path.join(package, "__pycache__", f"_main.{sys.implementation.cache_tag}.pyc")):
        import compileall

        mask = os.umask(0o022)
        compileall.compile_dir(package, quiet=2)
        compileall.compile_dir(os.path.dirname(package), maxlevels=0, quiet=2)
        os.umask(mask)


def main() -> None:
    package = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(package)]
    sys.path.insert(0, os.path.dirname(package))
    sys.dont_write_bytecode = True
    cache_bytecode(package)
    sys.reading_makefiles = True  # type: ignore[attr-defined]
    # It takes the server's variable out of the environment, before Lmakefile.py can copy that.
    __import__("lmake._config")
    mode, *arguments = sys.argv[1:]
    del sys.argv[1:]
    if mode == "evaluate":
        from lmake._reader.evaluator import serve

        serve()
    else:
        # Our own code makes many objects and little garbage. Lmakefile.py runs with the collector on.
        gc.disable()
        from lmake._reader.reading import read

        read(mode, os.path.abspath(arguments[0]))


if __name__ == "__main__":
    main()
