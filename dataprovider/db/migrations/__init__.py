"""Brings the schema up to date. Revisions are numbered, and are never edited once released."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from dataprovider.db import statistics
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, Busy

LATEST = "0018"
# This SQL gives an empty database the same schema as the revisions, which take half a second to
# run.
NEW_ON_SQLITE = Path(__file__).with_name("new_on_sqlite.sql")


def migrate(db: Database) -> None:
    if _is_current(db):
        return
    with db.try_lock("migration", patience=600) as lock:
        if lock is None:
            raise Busy("Another process is upgrading the database. Try again later.")
        if not _is_current(db):
            _upgrade(db)


def _is_current(db: Database) -> bool:
    """Tells whether the schema is the latest. Raises BadInput if it is newer than this program.

    It does not use Alembic, which takes longer to import than most commands take to run.
    """
    with db.read() as connection:
        if not inspect(connection).has_table("alembic_version"):
            return False
        revision = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if revision is not None and revision > LATEST:
        raise BadInput(
            f"The database {db.name} is newer than this program: its schema is {revision}, and "
            f"this dataprovider knows up to {LATEST}. Upgrade dataprovider."
        )
    return bool(revision == LATEST)


def _upgrade(db: Database) -> None:
    if db.is_sqlite:
        with db.read() as connection:
            # Larger pages waste less space around each record.
            connection.exec_driver_sql("PRAGMA page_size = 8192")
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
    with db.write() as connection:
        if db.is_sqlite and not inspect(connection).get_table_names():
            for statement in NEW_ON_SQLITE.read_text().split(";\n")[:-1]:
                connection.exec_driver_sql(statement)
        else:
            run_the_revisions(connection)
        if db.is_sqlite:
            statistics.install(connection)


def run_the_revisions(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, LATEST)
