"""Notices that chains.yaml has changed since it was last used, and adds that to `activity`.

The database keeps only a hash of each part of the file, since the file may hold secrets.
"""

from sqlalchemy import Text
from sqlmodel import Field, select

from dataprovider.archive import history
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.db.schema import JsonList, TableModel, word
from dataprovider.formats import yaml
from dataprovider.formats.options import leaves_of
from dataprovider.names import as_text, first_few
from dataprovider.service import activity, sign_ins

# Each entry under these keys is a part of its own.
_NAMED_ENTRIES = ("chains", "collections", "users", "storages")


class KnownConfig(TableModel, table=True):
    __tablename__ = "configurations"

    path: str = Field(primary_key=True, sa_type=Text)
    digest: str = word()  # This is the hash of the whole text.
    parts: tuple[list[str], ...] = Field(default=(), sa_type=JsonList)  # Each is a name and a hash.


def note(db: Database, config: Config) -> None:
    """Adds an entry if the settings differ from those that this file had before.

    Nobody can tell who has edited a file, so the actor is the first to use its new text.
    """
    path, digest = as_text(str(config.reading.path)), fingerprint(config.reading.text)
    if db.scalar(select(KnownConfig.digest).where(KnownConfig.path == path)) == digest:
        return
    parts = _parts(config)
    with db.session("configurations", is_private=True) as session:
        if (known := session.get(KnownConfig, path)) and (changes := _changes(known, parts)):
            target = f"{config.reading.path.name}: {first_few(changes, 50)}"
            activity.add(
                session.connection(), history.operator(), "configure", target, len(changes)
            )
            gone = (name for name, _ in known.parts if name not in parts)
            users = [name.removeprefix("users.") for name in gone if name.startswith("users.")]
            sign_ins.end_those_of(session.connection(), users)
        session.merge(KnownConfig(path=path, digest=digest, parts=tuple(map(list, parts.items()))))


def _parts(config: Config) -> dict[str, str]:
    """Returns a hash of each part of the file as it is written, by a name such as `users.ana`."""
    parts: dict[str, object] = {}
    for key, value in (yaml.YamlDocument(config.reading.text, "").value or {}).items():
        if key in _NAMED_ENTRIES and isinstance(value, dict):
            parts |= {f"{key}.{name}": entry for name, entry in value.items()}
        else:
            parts[key] = value
    return {
        name: fingerprint(repr(sorted(map(repr, leaves_of(value)))))
        for name, value in parts.items()
    }


def _changes(known: KnownConfig, now: dict[str, str]) -> list[str]:
    before = {name: digest for name, digest in known.parts}
    return [
        f"{name} {'added' if name not in before else 'changed' if name in now else 'removed'}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
