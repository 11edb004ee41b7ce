from pathlib import Path

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from dataprovider.db import migrations
from dataprovider.db.schema import TableModel
from dataprovider.service import serve  # noqa: F401 (it imports every table)
from dataprovider.service.live_services import LiveService
from dataprovider.service.site import open_site


def test_the_migrations_produce_the_declared_schema(site):
    metadata = TableModel.metadata
    assert LiveService.metadata is metadata
    with open_site(site / "chains.yaml") as opened, opened.db.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_the_program_knows_its_latest_revision():
    assert ScriptDirectory(Path(migrations.__file__).parent).get_heads() == [migrations.LATEST]
