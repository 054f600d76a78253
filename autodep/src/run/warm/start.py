# lmake: this Python leaves a copy of itself, of which later jobs are forked.
# The runner adds the lines that use `Job`. Nothing is imported that a fresh start would not read.


class Job:
    def __init__(self, script: bytes) -> None:
        import os
        import sys

        del globals()["Job"]
        self.os, self.sys, self.script, self.is_frozen = os, sys, script, False

    def start(self) -> object:
        """Returns the code of the job that this process has become."""
        os, sys, channel = self.os, self.sys, 3
        try:
            if self.prepare():
                os.write(channel, os.fsencode(os.path.dirname(os.__file__)))
                if os.read(channel, 1):
                    self.fork(channel)
        except OSError:
            pass
        finally:
            os.closerange(channel, channel + 1)
        text = os.fsdecode(self.script)
        code = compile(text, "<string>", "exec", dont_inherit=True)
        if hasattr(sys, "orig_argv"):
            sys.orig_argv[-1] = text
        lines = sys.modules.get("linecache")
        if hasattr(lines, "_register_code"):
            lines._register_code("<string>" if "<string>" in lines.cache else code, text, "<string>")
        return code

    def prepare(self) -> bool:
        """Does what every job's script begins with, and says whether this is a Python that we know."""
        os, sys = self.os, self.sys
        if sys.implementation.name != "cpython" or not (3, 8) <= sys.version_info < (3, 15):
            return False
        path = sys.path[:]
        try:
            sys.dont_write_bytecode = True
            sys.path[:] = [os.environ["LMAKE_PYTHON_PATH"], *filter(None, path)]
            import lmake._script  # noqa: F401

            self.streams = sys.stdin, sys.stdout, sys.stderr
            for stream in self.streams:
                stream.flush()
        except Exception:
            return False  # The script will meet the same error.
        finally:
            sys.path[:] = path
        # The first call sets up the compiler's types.
        compile("", "", "exec", 0x400)
        signals = sys.modules["_signal"]
        return (
            self.streams == (sys.__stdin__, sys.__stdout__, sys.__stderr__)
            and not any(signals.getitimer(timer)[0] for timer in range(3))
            and {"atexit", "gc"} <= set(sys.builtin_module_names)
        )

    def fork(self, channel: int) -> None:
        os, sys, parent = self.os, self.sys, self.os.getppid()
        self.modules = set(sys.modules)
        self.gc = __import__("gc")
        if "gc" not in self.modules:
            del sys.modules["gc"]
        self.has_inert_modules = all(map(self.is_inert, self.modules))
        # A page that the collector touches has to be copied.
        self.gc.freeze()
        self.is_frozen, self.own_object = True, []
        process = os.fork()
        if process:
            # There is a child only if the shim did not hear the call.
            os.waitpid(process, 0)
        elif os.getppid() != parent:
            os._exit(0)
        else:
            try:
                self.become_next_job(channel)
            except BaseException as error:
                os.write(2, f"lmake cannot start the job: {error!r}\n".encode())
                os._exit(127)

    def become_next_job(self, channel: int) -> None:
        os, sys = self.os, self.sys
        *variables, self.script = os.pread(channel, 1 << 20, 0).split(b"\0")
        for name, value in zip(variables[::2], variables[1::2]):
            os.environb[name] = value
        # They remember what kind of file they had, and where they were in it.
        for stream in self.streams:
            old = getattr(stream.buffer, "raw", stream.buffer)
            buffer = raw = type(old)(old.fileno(), old.mode, closefd=False)
            raw.name = old.name
            if stream.buffer is not old:
                buffer = stream.buffer
                buffer.__init__(raw, raw._blksize)
            options = stream.encoding, stream.errors, "\n", stream.line_buffering, stream.write_through
            stream.__init__(buffer, *options)
        if "threading" in sys.modules:
            sys.modules["threading"].main_thread()._set_native_id()
        self.gc.freeze()
        self.own_object = []

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, kind: "type | None", error: object, _traceback: object) -> None:
        if self.is_frozen and kind is None:
            atexit = self.sys.modules.get("atexit") or self.sys.modules[
                "_frozen_importlib"
            ]._builtin_from_name("atexit")
            # It lets go of this once every handler has run.
            atexit.register(id, type("End", (), {"__del__": lambda end: self.end(type(end))})())
        elif self.is_frozen:
            self.gc.unfreeze()
        if kind and not issubclass(kind, SystemExit):
            sys, hook = self.sys, self.sys.excepthook

            def without_our_frame(kind: type, error: BaseException, traceback: object) -> None:
                sys.excepthook = hook
                hook(kind, error.with_traceback(traceback.tb_next), traceback.tb_next)

            sys.excepthook = without_our_frame

    def is_inert(self, name: str) -> bool:
        """Whether a module has no C code that could act as the process ends."""
        module = self.sys.modules[name]
        file = str(vars(module).get("__file__")) if type(module) is type(self.sys) else ""
        if name in ("_ctypes", "_curses", "_dbm", "_gdbm", "_sqlite3", "_tkinter", "readline"):
            return False
        return not file.endswith(".so") or "/lib-dynload/" in file

    def end(self, own_type: type) -> None:
        """Python's tidying up costs more than a small job. Skips that if nothing would come of it."""
        sys, objects = self.sys, self.gc.get_objects()
        self.gc.unfreeze()
        try:
            kinds = set(map(type, objects)) - {own_type}
            weak = sys.modules["_weakref"]
            references = [each for each in objects if issubclass(type(each), weak.ref)]
            if (
                self.has_inert_modules
                and all(map(self.is_inert, sys.modules.keys() - self.modules))
                # Otherwise the job has frozen its own objects too.
                and id(self.own_object) in map(id, objects)
                and not any(hasattr(kind, "__del__") for kind in kinds)
                and not kinds & {weak.ProxyType, weak.CallableProxyType}
                and all(isinstance(each.__callback__, (type(None), type(id))) for each in references)
            ):
                for stream in (sys.stdout, sys.stderr, *self.streams[1:]):
                    stream.flush()
                self.os._exit(0)
        except Exception:
            pass  # Python meets the same trouble, and reports it in its own way.
