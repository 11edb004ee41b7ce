"""Fails each product while the file `closed` exists, so that its download stays in the spool."""

import os

from dataprovider import Plugin, hookimpl


class Gate(Plugin, name="gate"):
    @hookimpl
    def generate_sip(self, product):
        if os.path.exists("closed"):
            raise RuntimeError("the gate is closed")
