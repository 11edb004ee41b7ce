"""Delivers notices, at least once, with growing waits. It holds no transaction while it does."""

import time
from collections.abc import Callable, Collection, Mapping
from functools import partial

from sqlalchemy import func, select

from dataprovider import events
from dataprovider.batches import Stop
from dataprovider.config.recipient import Recipient
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.notices import letters, outbox
from dataprovider.notices.outbox import KEPT_FOR, Delivery, Notice, notices
from dataprovider.waiting import Backoff

MOST_WAITING = 100_000  # for one recipient
_RECIPIENT_BACKOFF = Backoff(first=1, longest=3600)
_NOTICE_BACKOFF = Backoff(first=2, longest=7200)
_DUE = DueColumn(notices.c.due, per=[notices.c.recipient])
_QUIET, _LONGEST_GATHERING = 5, 60  # seconds, before a letter goes
_MOST_POSTS = 100

CountDamage = Callable[[], Mapping[str, int]]  # AIPs with a damaged copy, by chain


def next_due(db: Database, config: Config) -> dict[str, float]:
    """By recipient. One that has left chains.yaml is due when its notices are to be dropped."""
    with db.read() as connection:
        keys = queries.distinct(connection, notices.c.recipient)
    known = outbox.deliveries(db) if keys else {}
    recipients = {it.key: it for it in config.notify}
    receipts, found = outbox.chains_with_receipts(config), {}
    for key in keys:
        own = select(notices.c.at).where(notices.c.recipient == key).limit(1)
        first, last = (
            db.scalar(own.order_by(it)) or 0 for it in (notices.c.id, notices.c.id.desc())
        )
        if key not in recipients and key not in receipts:
            due = 0 if _heir_of(known.get(key), config) else first + KEPT_FOR
        elif key in recipients and not recipients[key].is_a_webhook:
            due = min(last + _QUIET, first + _LONGEST_GATHERING)
        elif db.scalar(own.where(notices.c.due <= time.time())):
            due = 0
        else:
            with db.read() as connection:
                due = _DUE.earliest(connection, key) or 0
        found[key] = max(due, known[key].due if key in known else 0)
    return found


def deliver(db: Database, config: Config, key: str, damaged: CountDamage, stop: Stop) -> int:
    """Delivers one batch to an entry of `notify`. Returns how many notices it is done with."""
    recipient = next((it for it in config.notify if it.key == key), None)
    if not recipient and (heir := _heir_of(outbox.deliveries(db).get(key), config)):
        with db.try_lock(f"notices {key}") as lock:
            return _hand_over(db, key, heir) if lock else 0

    def send(state: Delivery, done: list[Notice]) -> None:
        from dataprovider.notices import webhook

        assert recipient
        state.label = recipient.label
        if recipient.is_a_webhook:
            _one_by_one(db, partial(webhook.post, recipient), state, done, stop)
        else:
            _write(db, config, recipient, state, done, damaged)

    return _take_a_turn(db, key, send if recipient else None, drops_the_old=True)


def deliver_receipts(db: Database, key: str, write: Callable[[Notice], None], stop: Stop) -> int:
    """Has one batch of receipts written. None is given up, however long it has waited."""

    def send(state: Delivery, done: list[Notice]) -> None:
        state.label = key
        _one_by_one(db, write, state, done, stop)

    return _take_a_turn(db, key, send, drops_the_old=False)


def try_again_now(db: Database, keys: Collection[str]) -> None:
    """Ends the back-off of the recipients' notices, since an operator may have mended the cause."""
    if keys:
        _DUE.make_all_due(db, notices.c.recipient.in_(list(keys)))


def _take_a_turn(
    db: Database,
    key: str,
    send: Callable[[Delivery, list[Notice]], None] | None,
    drops_the_old: bool,
) -> int:
    """Sends under the recipient's lock, and saves how that went. `send` lists what is done."""
    with db.try_lock(f"notices {key}") as lock:
        if lock is None:
            return 0
        state = outbox.deliveries(db).get(key) or Delivery(recipient=key, label="a recipient")
        done: list[Notice] = []
        try:
            if send:
                send(state, done)
                state.failures, state.due = 0, 0
        except Problem as problem:
            state.failures, state.error = state.failures + 1, str(problem)
            state.due = time.time() + _RECIPIENT_BACKOFF.delay(state.failures)
            events.warning("notice.undelivered", f"{state.label}: {problem}")
        finally:
            _save(db, state, done, drops_the_old)
    return len(done)


def _heir_of(gone: Delivery | None, config: Config) -> Recipient | None:
    """A webhook whose URL was corrected: the only one on the same server."""
    alike = [it for it in config.notify if gone and it.is_a_webhook and it.label == gone.label]
    return alike[0] if len(alike) == 1 else None


def _hand_over(db: Database, key: str, heir: Recipient) -> int:
    own = notices.c.recipient == key
    with db.write() as connection:
        count = connection.scalar(select(func.count()).where(own)) or 0
        sorts = connection.execute(select(notices.c.type, notices.c.chain).where(own).distinct())
        for kind, chain in (it for it in sorts.all() if heir.wants(*it)):
            of_the_sort = notices.update().where(
                own, notices.c.type == kind, notices.c.chain == chain
            )
            connection.execute(of_the_sort.values(recipient=heir.key, due=0, tries=0))
        connection.execute(notices.delete().where(own))  # which chains.yaml no longer asks for
    return count


def _waiting(db: Database, key: str, most: int) -> list[Notice]:
    own = notices.query.where(notices.c.recipient == key, notices.c.due <= time.time())
    with db.read() as connection:
        return notices.load(connection, own.order_by(notices.c.id).limit(most))


def _one_by_one(
    db: Database, send: Callable[[Notice], None], state: Delivery, done: list[Notice], stop: Stop
) -> None:
    began = time.monotonic()
    for notice in _waiting(db, state.recipient, _MOST_POSTS):
        stop.check()
        try:
            send(notice)
        except Problem as problem:
            notice.tries += 1
            # One that fails again and again may itself be the cause, and lets the others go first.
            if (is_rejected := isinstance(problem, outbox.Rejected)) or notice.tries > 3:
                notice.due = time.time() + _NOTICE_BACKOFF.delay(notice.tries)
            with db.write(is_private=True) as connection:
                notices.save(connection, [notice], "tries", "due")
            if not is_rejected:
                raise
            state.error = str(problem)
        else:
            done.append(notice)
            state.failures = 0
        if time.monotonic() - began > 2:
            return


def _write(
    db: Database,
    config: Config,
    recipient: Recipient,
    state: Delivery,
    done: list[Notice],
    damaged: CountDamage,
) -> None:
    batch = _waiting(db, recipient.key, MOST_WAITING)
    told = {(it[0], it[1]): it[2] for it in state.told}
    if news := [it for it in batch if (it.chain, it.cause) not in told]:
        letters.send(recipient, letters.letter_of(news, config.tenant, damaged()))
    for notice in (it for it in news if it.cause and (it.chain, it.cause) not in told):
        told[notice.chain, notice.cause or ""] = letters.in_words(
            notice.type, json.loads(notice.data)
        )
    state.told = tuple([*key, words] for key, words in told.items())[-1000:]
    done += batch


def _save(db: Database, state: Delivery, done: list[Notice], drops_the_old: bool) -> None:
    own = notices.c.recipient == state.recipient
    with db.session(is_private=True) as session:
        connection = session.connection()
        connection.execute(
            notices.delete().where(queries.among(connection, notices.c.id, [it.id for it in done]))
        )
        if drops_the_old and not done:
            ids = select(notices.c.id).where(own).order_by(notices.c.id.desc())
            excess = connection.scalar(ids.offset(MOST_WAITING).limit(1)) or 0
            is_lost = (notices.c.id <= excess) | (notices.c.at < time.time() - KEPT_FOR)
            if dropped := connection.execute(notices.delete().where(own, is_lost)).rowcount:
                is_recent = (state.dropped_at or 0) > time.time() - KEPT_FOR
                state.dropped, state.dropped_at = state.dropped * is_recent + dropped, time.time()
                events.warning(
                    "notice.dropped", f"{state.label}: {dropped:,} notices are given up."
                )
        if (
            not connection.scalar(select(notices.c.id).where(own, notices.c.tries > 0).limit(1))
            and not state.failures
        ):
            state.error = None
        session.merge(state)


def end_causes(
    db: Database, config: Config, chain: str, lasting: Callable[[], Collection[str] | None]
) -> None:
    """Tells people when a cause that they have heard of is over. `lasting` may not know."""
    for recipient in (it for it in config.notify if not it.is_a_webhook):
        state = outbox.deliveries(db).get(recipient.key)
        if (
            not (state and any(it[0] == chain for it in state.told))
            or (causes := lasting()) is None
        ):
            continue
        with db.try_lock(f"notices {recipient.key}") as lock, db.session() as session:
            if lock and (state := session.get(Delivery, recipient.key)):
                ended = [it for it in state.told if it[0] == chain and it[1] not in causes]
                state.told = tuple(it for it in state.told if it not in ended)
                # Those that have waited meanwhile are of the time that is now over.
                over = notices.c.recipient == recipient.key, notices.c.chain == chain
                session.connection().execute(
                    notices.delete().where(*over, notices.c.cause.in_([it[1] for it in ended]))
                )
                items = (({"was": it[2]}, None) for it in ended)
                outbox.add(session.connection(), [recipient], outbox.CAUSE_ENDED, chain, items)


def try_out(recipient: Recipient, tenant: str) -> None:
    """Raises Problem."""
    from dataprovider.notices import webhook

    token, data = f"msg_trial{time.time_ns()}", json.dumps({"tenant": tenant})
    (notice,) = notices.of(
        [(None, recipient.key, token, letters.TRIAL, "", None, data, time.time())]
    )
    if recipient.is_a_webhook:
        webhook.post(recipient, notice)
    else:
        letters.send(recipient, letters.letter_of([notice], tenant, {}))
