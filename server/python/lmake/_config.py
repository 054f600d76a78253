"""The default configuration."""

from __future__ import annotations

import os

from . import Mega, pdict


class DefaultCount(int):
    """Tells a number that the user left alone from the same number set on purpose."""


def _capacity() -> tuple[int, int]:
    """Processors and bytes. The server gives those of its client, whose control group may limit them."""
    given = os.environ.pop("LMAKE_CAPACITY", "").split()
    if given:
        return int(given[0]), int(given[1])
    return len(os.sched_getaffinity(0)), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


_PROCESSORS, _MEMORY = _capacity()


def default_config() -> pdict:
    return pdict(
        heartbeat=60,
        idle_timeout=600,
        link_support="Full",
        max_dep_depth=1000,
        max_error_lines=20,
        path_max=None,
        sub_prio_boost=1,
        trace_size=100 * Mega,
        track_outside="programs",
        watch=True,
        console=pdict(date_precision=None, host_length=None, has_exec_time=True),
        colors=pdict(
            hidden_note=((128, 128, 128), (138, 138, 138)),
            hidden_ok=((95, 135, 95), (115, 155, 115)),
            note=((0, 80, 200), (110, 170, 255)),
            ok=((0, 130, 0), (100, 220, 100)),
            warning=((170, 0, 170), (240, 130, 240)),
            err=((200, 0, 0), (255, 100, 100)),
        ),
        backends=pdict(
            local=pdict(margin=0, cpu=DefaultCount(_PROCESSORS), mem=_MEMORY // Mega),
            slurm=pdict(),
            sge=pdict(),
        ),
        caches=pdict(),
    )


config = default_config()
local_admin_dir = "LMAKE"
remote_admin_dir = "LMAKE"
