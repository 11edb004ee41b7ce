"""Delivers each notice at least once, and retries with exponential back-off.

A recipient is known by its key. It is an entry of `notify`, or the place of a chain's receipts. A
webhook gets one POST for each notice. A person gets a "letter": one message that covers all the
waiting notices. No transaction is open while anything is sent.
"""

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

MOST_WAITING = 100_000  # Beyond this many notices for one recipient, the oldest are dropped.
_RECIPIENT_BACKOFF = Backoff(first=1, longest=3600)
_NOTICE_BACKOFF = Backoff(first=2, longest=7200)
_RECIPIENTS = queries.Distinct(notices.c.recipient)
_DUE = DueColumn(notices.c.due, per=[notices.c.recipient])
# A letter is sent when no notice has come for `_QUIET` seconds, or when its oldest notice has
# waited for `_LONGEST_GATHERING` seconds.
_QUIET, _LONGEST_GATHERING = 5, 60
_MOST_POSTS = 100

# Such a function returns the number of AIPs that have a damaged copy, by chain.
CountDamage = Callable[[], Mapping[str, int]]


def next_due(db: Database, config: Config) -> dict[str, float]:
    """Returns when each recipient with waiting notices is next due, by key.

    A recipient that has left chains.yaml is due when its notices are to be dropped, or at once if
    another webhook inherits them.
    """
    with db.read() as connection:
        keys = _RECIPIENTS.values(connection)
    known = outbox.deliveries(db) if keys else {}
    recipients = {recipient.key: recipient for recipient in config.notify}
    receipts, found = outbox.chains_with_receipts(config), {}
    for key in keys:
        own = select(notices.c.at).where(notices.c.recipient == key).limit(1)
        first, last = (
            db.scalar(own.order_by(order)) or 0 for order in (notices.c.id, notices.c.id.desc())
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
        if key in known:
            # A recipient that wants no notices is still due when its oldest is to be dropped.
            rests_until = min(known[key].not_before or 0, first + KEPT_FOR) * (key in recipients)
            due = max(due, known[key].due, rests_until)
        found[key] = due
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
            _send_letter(db, config, recipient, state, done, damaged)

    return _take_a_turn(db, key, send if recipient else None, drops_the_old=True)


def deliver_receipts(db: Database, key: str, write: Callable[[Notice], None], stop: Stop) -> int:
    """Calls `write` for one batch of receipts, and returns how many were written.

    A receipt is never dropped, however long it has waited.
    """

    def send(state: Delivery, done: list[Notice]) -> None:
        state.label = key
        _one_by_one(db, write, state, done, stop)

    return _take_a_turn(db, key, send, drops_the_old=False)


def try_again_now(db: Database, keys: Collection[str]) -> None:
    """Ends the back-off of the recipients' notices, since an operator may have mended the cause."""
    if keys:
        _DUE.make_all_due(db, notices.c.recipient.in_(list(keys)))


def start_again(db: Database, key: str) -> None:
    """Ends a rest that a recipient has asked for, since it has now taken a trial notice."""
    with db.session(is_private=True) as session:
        if (state := session.get(Delivery, key)) and state.not_before:
            state.not_before, state.due = None, 0


def _take_a_turn(
    db: Database,
    key: str,
    send: Callable[[Delivery, list[Notice]], None] | None,
    drops_the_old: bool,
) -> int:
    """Calls `send` under the recipient's lock, and saves the result.

    `send` appends each notice that it has dealt with to the list that it is given. It is None for a
    recipient that has left chains.yaml. Returns the number of those notices, or 0 if another
    process or thread holds the lock.
    """
    with db.try_lock(f"notices {key}") as lock:
        if lock is None:
            return 0
        state = outbox.deliveries(db).get(key) or Delivery(recipient=key, label="a recipient")
        done: list[Notice] = []
        try:
            if send and (state.not_before or 0) <= time.time():
                send(state, done)
                state.failures, state.due = 0, 0
        except Problem as problem:
            state.failures, state.error = state.failures + 1, str(problem)
            state.due = time.time() + _RECIPIENT_BACKOFF.delay(state.failures)
            state.not_before = problem.until if isinstance(problem, outbox.Postponed) else None
            events.warning("notice.undelivered", f"{state.label}: {problem}")
        finally:
            _save(db, state, done, drops_the_old)
    return len(done)


def _heir_of(gone: Delivery | None, config: Config) -> Recipient | None:
    """Returns the webhook that inherits the notices of a removed recipient, or None.

    If exactly one webhook is on the same server, it is taken to be the same recipient with a
    corrected URL.
    """
    alike = [
        recipient
        for recipient in config.notify
        if gone and recipient.is_a_webhook and recipient.label == gone.label
    ]
    return alike[0] if len(alike) == 1 else None


def _hand_over(db: Database, key: str, heir: Recipient) -> int:
    """Moves a recipient's notices to its heir, and deletes those that the heir does not want.

    Returns how many notices there were.
    """
    own = notices.c.recipient == key
    with db.write() as connection:
        count = connection.scalar(select(func.count()).where(own)) or 0
        sorts = connection.execute(select(notices.c.type, notices.c.chain).where(own).distinct())
        for kind, chain in sorts.all():
            if not heir.wants(kind, chain):
                continue
            of_the_sort = notices.update().where(
                own, notices.c.type == kind, notices.c.chain == chain
            )
            connection.execute(of_the_sort.values(recipient=heir.key, due=0, tries=0))
        connection.execute(notices.delete().where(own))
    return count


def _waiting(db: Database, key: str, most: int) -> list[Notice]:
    own = notices.query.where(notices.c.recipient == key, notices.c.due <= time.time())
    with db.read() as connection:
        return notices.load(connection, own.order_by(notices.c.id).limit(most))


def _one_by_one(
    db: Database, send: Callable[[Notice], None], state: Delivery, done: list[Notice], stop: Stop
) -> None:
    """Sends due notices in order for about two seconds, and appends each sent one to `done`.

    A rejected notice is postponed, and the next is tried. Any other Problem is raised.
    """
    began = time.monotonic()
    for notice in _waiting(db, state.recipient, _MOST_POSTS):
        stop.check()
        try:
            send(notice)
        except Problem as problem:
            notice.tries += 1
            # A notice that keeps failing may itself be the cause, so let the others go first.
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


def _send_letter(
    db: Database,
    config: Config,
    recipient: Recipient,
    state: Delivery,
    done: list[Notice],
    damaged: CountDamage,
) -> None:
    """Sends one letter for all the due notices, except those whose cause was already reported."""
    batch = _waiting(db, recipient.key, MOST_WAITING)
    told = {(entry[0], entry[1]): entry[2] for entry in state.told}
    if news := [notice for notice in batch if (notice.chain, notice.cause) not in told]:
        letters.send(recipient, letters.letter_of(news, config.tenant, damaged()))
    for notice in news:
        if notice.cause and (notice.chain, notice.cause) not in told:
            told[notice.chain, notice.cause or ""] = letters.in_words(
                notice.type, json.loads(notice.data)
            )
    state.told = tuple([*key, words] for key, words in told.items())[-1000:]
    done += batch


def _save(db: Database, state: Delivery, done: list[Notice], drops_the_old: bool) -> None:
    """Deletes the notices that are done, and saves the state of the recipient's deliveries.

    If none is done and `drops_the_old` is true, it also drops the notices that are too old or too
    many.
    """
    own = notices.c.recipient == state.recipient
    with db.session(is_private=True) as session:
        connection = session.connection()
        connection.execute(
            notices.delete().where(
                queries.among(connection, notices.c.id, [notice.id for notice in done])
            )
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
    """Tells people when a cause of failure that was reported to them has ended.

    `lasting` returns the keys of the chain's remaining causes, or None if it cannot tell.
    """
    for recipient in config.notify:
        if recipient.is_a_webhook:
            continue
        state = outbox.deliveries(db).get(recipient.key)
        if (
            not (state and any(entry[0] == chain for entry in state.told))
            or (causes := lasting()) is None
        ):
            continue
        with db.try_lock(f"notices {recipient.key}") as lock, db.session() as session:
            if lock and (state := session.get(Delivery, recipient.key)):
                ended = [
                    entry for entry in state.told if entry[0] == chain and entry[1] not in causes
                ]
                state.told = tuple(entry for entry in state.told if entry not in ended)
                # Any notices that still wait with these causes are out of date, so delete them.
                over = notices.c.recipient == recipient.key, notices.c.chain == chain
                session.connection().execute(
                    notices.delete().where(
                        *over, notices.c.cause.in_([entry[1] for entry in ended])
                    )
                )
                items = (({"was": entry[2]}, None) for entry in ended)
                outbox.add(session.connection(), [recipient], outbox.CAUSE_ENDED, chain, items)


def try_out(recipient: Recipient, tenant: str) -> None:
    """Sends a trial notice to a recipient. Raises Problem if it cannot be delivered."""
    from dataprovider.notices import webhook

    token, data = f"msg_trial{time.time_ns()}", json.dumps({"tenant": tenant})
    (notice,) = notices.of(
        [(None, recipient.key, token, letters.TRIAL, "", None, data, time.time())]
    )
    if recipient.is_a_webhook:
        webhook.post(recipient, notice)
    else:
        letters.send(recipient, letters.letter_of([notice], tenant, {}))
