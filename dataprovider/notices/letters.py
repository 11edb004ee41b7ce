"""Writes letters, and sends them through Apprise.

A letter is one mail or chat message for a person. It covers a batch of notices, grouped by cause.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

from dataprovider.config.recipient import NoticeType, Recipient
from dataprovider.errors import Problem, missing_extra
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import as_line, first_few
from dataprovider.notices.outbox import CAUSE_ENDED, Notice

TRIAL = "trial"
_MOST_PARAGRAPHS = 20
# Each type of notice has a singular wording, a plural wording, and the command to run next, if any.
_SAYINGS = {
    NoticeType.PRODUCT_ARCHIVED: ("product is archived", "products are archived", ""),
    NoticeType.PRODUCT_DELETED: ("product is deleted", "products are deleted", ""),
    NoticeType.PRODUCT_FAILED: ("product has failed", "products have failed", "products --failed"),
    NoticeType.PRODUCT_OVERDUE: (
        "product is overdue",
        "products are overdue",
        "products --state ACQUIRING",
    ),
    NoticeType.FILE_FAILED: ("file or folder has failed", "files or folders have failed", "status"),
    NoticeType.GAP_OPENED: ("gap has opened", "gaps have opened", "gaps"),
    NoticeType.GAP_CLOSED: ("gap is closed", "gaps are closed", ""),
    NoticeType.STORAGE_DAMAGED: (
        "stored file is damaged",
        "stored files are damaged",
        "verify --repair",
    ),
    NoticeType.STORAGE_REPAIRED: (
        "stored file is intact again",
        "stored files are intact again",
        "",
    ),
}
_BAD = {NoticeType.CHAIN_UNHEALTHY, *(kind for kind, saying in _SAYINGS.items() if saying[2])}


class Letter(NamedTuple):
    title: str
    body: str
    is_bad_news: bool


def letter_of(batch: list[Notice], tenant: str, damaged: Mapping[str, int]) -> Letter:
    """Returns the letter for a batch of notices.

    `damaged` gives, by chain, the number of AIPs that still have a damaged copy.
    """
    groups: dict[tuple[str, str, str | None], list[Json]] = defaultdict(list)
    for notice in batch:
        groups[notice.chain, notice.type, notice.cause].append(json.loads(notice.data))
    # News of a chain's health comes last, after the events that caused it. Otherwise, bad news
    # comes first.
    keys = sorted(groups, key=lambda key: (key[1].startswith("chain."), key[1] not in _BAD))
    paragraphs = [
        _paragraph(chain, kind, groups[chain, kind, cause]) for chain, kind, cause in keys
    ]
    for lines, (chain, kind, _) in zip(paragraphs, keys, strict=True):
        if kind == NoticeType.STORAGE_REPAIRED and (left := damaged.get(chain)):
            lines[0] += ", but not all are"
            lines += [f"AIPs with a damaged copy: {left:,}", "Next: `dataprovider verify --repair`"]
    others = sum(not kind.startswith("chain.") for _, kind, _ in keys[1:])
    site = "" if tenant == "default" else f" {tenant}"
    title = f"[dataprovider{site}] {paragraphs[0][0]}" + (", and other news" if others else "")
    texts = ["\n".join(map(as_line, lines)) for lines in paragraphs[:_MOST_PARAGRAPHS]]
    texts += ["There is more: see `dataprovider status`."] * (len(keys) > _MOST_PARAGRAPHS)
    return Letter(as_line(title), "\n\n".join(texts), any(kind in _BAD for _, kind, _ in keys))


def in_words(kind: str, data: Json) -> str:
    """Returns a short description of a notice's cause, to be quoted when that cause ends."""
    words = data.get("error") or data.get("problem") or f"products {kind.partition('.')[2]}"
    return str(words)[:300]


def _paragraph(chain: str, kind: str, items: list[Json]) -> list[str]:
    """Returns the lines about one group of notices. The first line is the heading."""
    if kind == TRIAL:
        return ["This is a trial", "`dataprovider check --notify` has sent it."]
    if kind == NoticeType.CHAIN_UNHEALTHY:
        return [f"{chain} is not healthy", *items[-1]["reasons"]]
    if kind == NoticeType.CHAIN_RECOVERED:
        return [f"{chain} is healthy again"]
    if kind == CAUSE_ENDED:
        return [
            f"{chain}: a cause of failure has ended",
            "What it struck was put right, or dismissed.",
            *(f"It was: {item['was']}" for item in items[:10]),
        ]
    if kind == NoticeType.SELECTION_CHANGED:
        return [line for item in items[:10] for line in _of_a_selection(item)]
    one, several, command = _SAYINGS[NoticeType(kind)]
    lines = [f"{chain}: {len(items):,} {one if len(items) == 1 else several}"]
    for key, label in (("error", ""), ("reason", "With no product, for this reason: ")):
        lines += [label + str(items[0][key])[:1000]] if items[0].get(key) else []
    lines.append(first_few([_subject(item) for item in items]))
    return lines + ([f"Next: `dataprovider {command}`"] if command else [])


def _of_a_selection(data: Json) -> list[str]:
    versions = f"{data['count']:,} version{'' if data['count'] == 1 else 's'}"
    return [
        f"{first_few(data['chains'])}: `{data['action']}` has changed {versions}",
        f"By {data['actor']}, for: {data['target']}",
        *([f"Reason: {data['reason']}"] if data["reason"] else []),
        *([f"Refused: {data['refused']:,}"] if data["refused"] else []),
    ]


def _subject(data: Json) -> str:
    """Returns the name of the file, product or period that a notice is about."""
    if "storage" in data:
        return f"{data['file']} in {data['storage']}"
    return str(
        data.get("product")
        or data.get("providerId")
        or data.get("path")
        or f"{data['start']}/{data['end']}"
    )


def service_for(recipient: Recipient) -> Any:
    """Returns an Apprise client. Raises Problem if Apprise is missing or rejects the URL."""
    if not find_spec("apprise"):
        raise Problem(str(missing_extra("A mail or a chat message", "notify")).rstrip("."))
    import apprise

    logging.getLogger("apprise").propagate = False  # Apprise's log may hold secrets.
    if not (service := apprise.Apprise()).add(recipient.url):
        raise Problem("Apprise does not understand its URL")
    return service


def send(recipient: Recipient, letter: Letter) -> None:
    """Sends a letter in one attempt. Raises Problem if that fails."""
    service = service_for(recipient)
    kind = "failure" if letter.is_bad_news else "success"
    if not service.notify(letter.body, letter.title, kind, body_format="text"):
        raise Problem("it cannot be reached, or refuses the message. `apprise -vv URL` tells more")
