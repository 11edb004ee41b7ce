from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import create_engine

from dataprovider.db import migrations
from dataprovider.db.schema import TableModel
from dataprovider.service import serve  # noqa: F401 (it imports every table)
from dataprovider.service.registry import LiveService
from dataprovider.service.site import open_site


def test_the_migrations_produce_the_declared_schema(site):
    metadata = TableModel.metadata
    assert LiveService.metadata is metadata
    with open_site(site / "chains.yaml") as opened, opened.db.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_the_program_knows_its_latest_revision():
    assert ScriptDirectory(Path(migrations.__file__).parent).get_heads() == [migrations.LATEST]


def test_a_new_database_on_sqlite_is_what_the_revisions_make():
    """After a new revision, this writes the file anew, and fails once."""
    with create_engine("sqlite://").begin() as connection:
        migrations.run_the_revisions(connection)
        made = "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL AND name NOT LIKE 'sqlite%'"
        statements = [" ".join(it.split()) for it in connection.exec_driver_sql(made).scalars()]
    statements.append(f"INSERT INTO alembic_version VALUES ('{migrations.LATEST}')")
    text = "".join(f"{it};\n" for it in statements)
    if migrations.NEW_ON_SQLITE.read_text() != text:
        migrations.NEW_ON_SQLITE.write_text(text)
        pytest.fail(f"{migrations.NEW_ON_SQLITE.name} was out of date: commit it")
