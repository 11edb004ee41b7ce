"""Brings about each kind of failure, while the file `closed` exists."""

import os
import signal

from dataprovider import NotYet, Plugin, hookimpl


class Gate(Plugin, name="gate"):
    @hookimpl
    def validate_file(self, file):
        if is_stopped(file.name, "awaited.dat"):
            raise NotYet("waiting for the gate")
        if is_stopped(file.name, "unchecked.dat"):
            raise RuntimeError("the gate is closed")
        return "the gate is closed" if is_stopped(file.name, "rejected.dat") else None

    @hookimpl
    def generate_sip(self, product):
        if is_stopped(product.name, "interrupted"):
            os.kill(os.getpid(), signal.SIGTERM)
        if is_stopped(product.name, "undescribed"):
            raise RuntimeError("the gate is closed")

    @hookimpl
    def enrich_aip(self, aip):
        if is_stopped(aip.provider_id, "submitted"):
            os.kill(os.getpid(), signal.SIGKILL)
        if is_stopped(aip.provider_id, "refused"):
            raise RuntimeError("the gate is closed")


def is_stopped(name, victim):
    return name == victim and os.path.exists("closed")
