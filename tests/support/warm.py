"""Imported once by the fork server, so that each command starts with its imports done."""

import gc
import pkgutil
from importlib import import_module

from pydantic import BaseModel

import dataprovider

for name in ("alembic.command", "psycopg", "pytest", "hypothesis", "httpx", "tests.support.faults"):
    import_module(name)
for module in pkgutil.walk_packages(dataprovider.__path__, "dataprovider."):
    if not module.name.endswith(
        ("__main__", ".env", ".s3", ".buckets", ".s3_bucket", ".ssh_library")
    ):
        for value in vars(import_module(module.name)).values():
            if isinstance(value, type) and BaseModel in value.__mro__[1:]:
                value.model_rebuild()
gc.freeze()
