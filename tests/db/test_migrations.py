from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import create_engine

from dataprovider.db import migrations
from dataprovider.db.schema import TableModel
from dataprovider.service.registry import LiveService
from dataprovider.service.site import open_site
from dataprovider.web import application  # noqa: F401 (it imports every table)


def test_the_migrations_produce_the_declared_schema(site):
    metadata = TableModel.metadata
    assert LiveService.metadata is metadata
    with open_site(site / "chains.yaml") as opened, opened.db.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_the_program_knows_its_latest_revision():
    assert ScriptDirectory(Path(migrations.__file__).parent).get_heads() == [migrations.LATEST]


def test_an_upgrade_finds_each_chains_longest_observation():
    with create_engine("sqlite://").begin() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(migrations.__file__).parent))
        command.upgrade(config, "0012")
        connection.exec_driver_sql(
            "INSERT INTO chains (id, name, paused, stopped, scanning, run) VALUES (1, 'c', 0, 0, 0, 0)"
        )
        connection.exec_driver_sql(
            "INSERT INTO coverage VALUES (1, 1, 1, 0, 5), (2, 1, 1, 10, 100)"
        )
        migrations.run_the_revisions(connection)
        assert connection.exec_driver_sql("SELECT longest_cover FROM chains").scalar() == 90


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
