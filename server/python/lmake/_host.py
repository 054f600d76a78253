"""Which tracing methods this machine supports."""

import os


def _has_glibc() -> bool:
    try:
        return bool(os.confstr("CS_GNU_LIBC_VERSION"))
    except (OSError, ValueError):
        return False


def _may_trace_children() -> bool:
    try:
        with open("/proc/sys/kernel/yama/ptrace_scope", "rb") as file:
            scope = int(file.read())
    except (OSError, ValueError):
        return True
    return scope < 2 or (scope == 2 and os.geteuid() == 0)


has_ld_preload = True
has_ld_audit = _has_glibc()
has_ptrace = _may_trace_children()
