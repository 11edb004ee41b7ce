"""Faults for a command to run under. Each is called in the command's own process."""

import errno
import fcntl
import os
import resource
import signal
import socket
import threading
import time

from sqlalchemy import Engine, event

from dataprovider import batches

command_pid = None


def inject(owner, name, replacement):
    """Replaces a member of a module or a class. It fails if there is no such member.

    A plain assignment would go on passing after a rename, and would inject nothing.
    """
    assert hasattr(owner, name), f"{owner!r} has no {name}, so the fault cannot be injected"
    setattr(owner, name, replacement)


def use_batches_of(size):
    inject(batches, "MOST_ITEMS", size)


def die():
    """The whole command, from whichever of its processes."""
    os.kill(command_pid, signal.SIGKILL)
    os.kill(os.getpid(), signal.SIGKILL)


def step_counter():
    """Counts across the processes that are forked later."""
    descriptor = os.memfd_create("steps")
    fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_APPEND)
    write, guard = os.write, threading.Lock()

    def next_step():
        with guard:
            fcntl.lockf(descriptor, fcntl.LOCK_EX)
            write(descriptor, b".")
            step = os.fstat(descriptor).st_size
            fcntl.lockf(descriptor, fcntl.LOCK_UN)
        return step

    return next_step


def die_at(step, log, only_a_worker=False, kind=None):
    """SIGKILL just before or after the n-th commit, rename, write, removal or publish."""
    from pika.adapters.thread_safe_connection import Channel

    from dataprovider.archive.storage.local import LocalStorage

    next_step = step_counter()

    def passing(name):
        is_spared = only_a_worker and os.getpid() == command_pid
        if not is_spared and kind in (None, name) and next_step() == step:
            log.write_text(name)
            os.kill(os.getpid(), signal.SIGKILL) if only_a_worker else die()

    def guard(owner, name):
        original = getattr(owner, name)

        def guarded(*arguments, **options):
            result = original(*arguments, **options)
            passing(name)
            return result

        inject(owner, name, guarded)

    event.listen(Engine, "commit", lambda _: passing("commit"))
    for owner, name in (
        (os, "replace"),
        (os, "unlink"),
        (LocalStorage, "_create"),
        (LocalStorage, "put"),
        (LocalStorage, "flush"),
        (Channel, "basic_publish"),
        (Channel, "basic_ack"),
    ):
        guard(owner, name)


def without_privileges():
    """Root gives up its capabilities, so that permissions bind it as they do any user."""
    if os.geteuid() == 0:
        import ctypes

        header, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(header, none) == 0


def limit_file_size(most):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))


def limit_memory_and_time():
    resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
    if os.uname().sysname == "Linux":
        with open("/proc/self/status") as status:  # what the tests have preloaded does not count
            used = next(int(line.split()[1]) for line in status if line.startswith("VmData"))
        resource.setrlimit(resource.RLIMIT_DATA, (used * 1024 + 600 * 1024**2,) * 2)


def fill_storage_after(most):
    """A disk on which no file grows beyond `most` bytes."""
    write = os.write

    def limited(descriptor, data):
        if os.fstat(descriptor).st_size + len(data) > most:
            write(descriptor, data[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data)

    os.write = limited


def shift_clock(seconds):
    now = time.time
    time.time = lambda: now() + seconds


def slow_copies(seconds):
    """Each chunk of a copy takes this long, as with a huge file."""
    from dataprovider.ingest import read_limits

    read = read_limits.read

    def slowly(path, stop):
        for chunk in read(path, stop):
            time.sleep(seconds if path.endswith("/huge") else 0)
            yield chunk

    inject(read_limits, "read", slowly)


def on_host(name):
    socket.gethostname = lambda: name
