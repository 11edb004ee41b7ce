"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def _quotas(root: Path, membership: Path) -> list[int]:
    """The limits that a container or systemd has set, on its control group and those above."""
    texts = []
    with suppress(OSError, StopIteration):
        group = next(it[4:] for it in membership.read_text().splitlines() if it.startswith("0::/"))
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError):
                texts.append((root / folder / "cpu.max").read_text())
    with suppress(OSError):  # the first version of control groups
        texts.append(
            " ".join((root / f"cpu/cpu.cfs_{it}_us").read_text() for it in ("quota", "period"))
        )
    pairs = (text.split() for text in texts)
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdecimal()]
