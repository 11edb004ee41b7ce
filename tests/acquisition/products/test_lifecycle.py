"""Each transition of a product, as a row: what has happened so far, and what it then is."""

import ast
from pathlib import Path

import pytest

import dataprovider
from dataprovider.acquisition.products import lifecycle
from dataprovider.bus.messages import Response
from tests.support import ledger

NOW, HOUR = 1000, 3600
DATA, NEW_DATA, NOTES = ledger.entry("a.dat"), ledger.entry("a.dat", "new"), ledger.entry("a.txt")
V1 = lifecycle.Version("r0", "V1", "r0", lifecycle.keys_of([DATA], False), None, is_deleted=False)


class Story:
    """Each method is one word of a row."""

    def __init__(self, is_ours=True, **settings):
        self.product, self.is_ours = ledger.product(), is_ours
        self.chain = ledger.chain(**{"post_process": "delete"} | settings)

    def told(self, events):
        for event in events.split():
            self.was_news = getattr(self, event)()
        return self.product

    def _has(self, *members):
        return lifecycle.assess(self.product, members, self.chain, NOW, "files")

    def _hear(self, state, *errors, sip_id=None):
        response = Response(self.product.request_id, None, state, sip_id, errors)
        return lifecycle.hear(self.product, response, self.chain, NOW, self.is_ours)

    def notes(self):
        return self._has(NOTES)

    def data(self):
        return self._has(DATA)

    def both(self):
        return self._has(DATA, NOTES)

    def changed(self):
        return self._has(NEW_DATA)

    def too_many(self):
        return self._has(DATA, ledger.entry("a2.dat"))

    def redelivered(self):
        return lifecycle.see_again(self.product, True, False, NOW) and self.data()

    def touched(self):
        return lifecycle.see_again(self.product, False, False, NOW) and self.data()

    def overdue(self):
        lifecycle.flag_overdue(self.product, NOW)

    def stop(self):
        lifecycle.interrupt(self.product, NOW)

    def resume(self):
        lifecycle.resume(self.product, NOW)

    def dismiss(self):
        lifecycle.dismiss(self.product, "unwanted", NOW)

    def plugin_fails(self):
        lifecycle.fail_generation(self.product, "no table", NOW)

    def sent(self):
        lifecycle.submit(self.product, f"r{len(self.product.history)}", b"{}", None, NOW)

    def silence(self):
        lifecycle.miss_answer(self.product, "no answer", NOW)

    def again(self):
        lifecycle.send_again(self.product, NOW, keeps_failing=True)

    def granted(self):
        return self._hear("GRANTED")

    def waiting(self):
        return self._hear("GRANTED", "WAITING_VERSIONING_MODE: decide")

    def ignored(self):
        return self._hear("ERROR", "IGNORED: there is one")

    def error(self):
        return self._hear("ERROR", "full")

    def denied(self):
        return self._hear("DENIED", "wrong")

    def success(self):
        return self._hear("SUCCESS", sip_id="V2")

    def deleted(self):
        return self._hear("DELETED", sip_id="V2")

    def other_deleted(self):
        return self._hear("DELETED", sip_id="V9")

    def undeleted(self):
        return self._hear("SUCCESS", "UNDELETED: it is back", sip_id="V2")

    def tidied(self):
        lifecycle.finish_post_processing(self.product, None, NOW)

    def tidying_fails(self):
        lifecycle.finish_post_processing(self.product, "read-only", NOW)

    def tidy_again(self):
        lifecycle.retry_post_processing(self.product)

    def file_is_open(self):
        lifecycle.put_off_post_processing(self.product, "it is open", NOW)

    def wanted(self):
        lifecycle.keep_sources(self.product, "other", NOW)

    def rolled_back(self):
        lifecycle.become(self.product, V1, [DATA], self.chain, NOW, "V1", False)

    def built_on_v1(self):
        lifecycle.build_on(self.product, V1, NOW, "V1")


@pytest.mark.parametrize(
    ("events", "state", "sip_state", "error", "due"),
    [
        ("notes", "ACQUIRING", "NOT_SCHEDULED", None, NOW + HOUR),
        ("notes overdue", "ACQUIRING", "NOT_SCHEDULED", None, None),
        ("notes overdue both", "FINISHED", "SCHEDULED", None, 0),
        ("notes dismiss", "ACQUIRING", "DISMISSED", None, None),
        ("data", "COMPLETED", "SCHEDULED", None, 0),
        ("too_many", "INVALID", "NOT_SCHEDULED_INVALID", "2 files of kind", None),
        ("too_many data", "COMPLETED", "SCHEDULED", None, 0),
        ("data stop", "COMPLETED", "SCHEDULED_INTERRUPTED", None, None),
        ("data stop resume", "COMPLETED", "SCHEDULED", None, 0),
        ("data plugin_fails", "COMPLETED", "GENERATION_ERROR", "no table", None),
        ("data plugin_fails touched", "COMPLETED", "SCHEDULED", None, 0),
        ("data plugin_fails dismiss touched", "COMPLETED", "DISMISSED", None, None),
        ("data plugin_fails dismiss redelivered", "COMPLETED", "SCHEDULED", None, 0),
        ("data sent", "COMPLETED", "SUBMITTED", None, NOW + HOUR),
        ("data sent granted", "COMPLETED", "SUBMITTED", None, NOW + HOUR),
        ("data sent waiting", "COMPLETED", "WAITING_VERSIONING_MODE", None, None),
        ("data sent waiting ignored", "COMPLETED", "IGNORED", None, None),
        ("data sent ignored redelivered", "COMPLETED", "SCHEDULED", None, 0),
        ("data sent error", "COMPLETED", "INGESTION_FAILED", "full", None),
        ("data sent error denied", "COMPLETED", "INGESTION_FAILED", "wrong", None),
        ("data sent error success", "COMPLETED", "INGESTED", None, 0),
        ("data sent error dismiss success", "COMPLETED", "INGESTED", None, 0),
        ("data sent error data", "COMPLETED", "SCHEDULED", None, 0),
        ("data sent success error", "COMPLETED", "INGESTED", None, 0),
        ("data sent silence", "COMPLETED", "SUBMITTED", "no answer", NOW + HOUR),
        ("data sent silence again", "COMPLETED", "SCHEDULED", "no answer", 0),
        ("data sent silence again success", "COMPLETED", "INGESTED", None, 0),
        ("data sent changed", "UPDATED", "SCHEDULED", None, NOW + HOUR),
        ("data sent changed success", "UPDATED", "SCHEDULED", None, 0),
        ("data sent changed data", "UPDATED", "SUBMITTED", None, NOW + HOUR),
        ("data sent success both", "FINISHED", "SCHEDULED", None, 0),
        ("data sent success changed data", "UPDATED", "INGESTED", None, 0),
        ("data sent success tidied", "COMPLETED", "INGESTED", None, None),
        ("data sent success tidying_fails", "COMPLETED", "INGESTED", "read-only", None),
        ("data sent success tidying_fails tidy_again", "COMPLETED", "INGESTED", None, 0),
        ("data sent success tidying_fails dismiss", "COMPLETED", "INGESTED", None, None),
        ("data sent success file_is_open", "COMPLETED", "INGESTED", None, NOW + 2),
        ("data sent success wanted", "COMPLETED", "INGESTED", None, NOW + 2),
        ("data sent success deleted", "COMPLETED", "DELETED", None, None),
        ("data sent success deleted success", "COMPLETED", "DELETED", None, None),
        ("data sent success deleted touched", "COMPLETED", "DELETED", None, None),
        ("data sent success deleted redelivered", "COMPLETED", "SCHEDULED", None, 0),
        ("data sent success deleted undeleted", "COMPLETED", "INGESTED", None, 0),
        ("changed sent success deleted rolled_back", "COMPLETED", "INGESTED", None, None),
        ("changed sent success deleted rolled_back both", "FINISHED", "SCHEDULED", None, 0),
        ("changed sent success both built_on_v1", "UPDATED", "SCHEDULED", None, 0),
        ("changed sent success both built_on_v1 data", "UPDATED", "INGESTED", None, 0),
    ],
)
def test_transitions(events, state, sip_state, error, due):
    product = Story().told(events)
    assert (product.state, product.sip_state, product.due) == (state, sip_state, due)
    assert product.error.startswith(error) if error else product.error is None
    assert product.history[-1][1:3] == (state, sip_state)


@pytest.mark.parametrize(
    ("events", "sip_state", "has_a_request"),
    [
        ("data sent deleted", "INGESTION_FAILED", False),
        ("data sent error deleted", "INGESTION_FAILED", False),
        ("data sent success other_deleted", "INGESTED", True),
        ("data sent success deleted", "DELETED", True),
        ("data sent success deleted undeleted", "DELETED", True),
    ],
)
def test_another_ingest_may_say_deleted_of_a_mere_request(events, sip_state, has_a_request):
    product = Story(is_ours=False).told(events)
    assert (product.sip_state, bool(product.request_id)) == (sip_state, has_a_request)


@pytest.mark.parametrize(
    ("events", "is_news"),
    [
        ("data", True),
        ("data data", False),
        ("data sent granted", False),
        ("data sent success", True),
        ("data sent success success", False),
        ("data sent error error", False),
        ("data sent error denied", True),
        ("data sent error waiting", False),
    ],
)
def test_what_counts_as_news(events, is_news):
    (story := Story()).told(events)
    assert story.was_news == is_news


HIDDEN_STATES = {
    "is_flagged_overdue": ("notes overdue", "notes"),
    "is_stuck": ("data sent error", "data sent"),
    "is_ready_for_its_sip": ("data", "data sent changed"),
    "has_request_in_flight": ("data sent waiting", "data sent error"),
    "has_sent_its_files": ("data sent changed data", "data sent changed"),
    "has_moved_on": ("data sent success both", "data sent success"),
    "is_being_sent_again": ("data sent silence again", "data sent silence"),
    "was_stored": ("data sent success deleted", "data sent ignored"),
    "awaits_post_processing": ("data sent success", "data sent success tidied"),
    "keeps_sources_for_another_chain": (
        "data sent success wanted",
        "data sent success file_is_open",
    ),
}


@pytest.mark.parametrize("name", HIDDEN_STATES)
def test_each_hidden_state(name):
    assert [getattr(Story().told(events), name) for events in HIDDEN_STATES[name]] == [True, False]


def test_a_product_is_held_for_an_optional_file_only_once():
    story = Story(wait_for_optional="10m")
    assert story.told("data").due == NOW + 600
    lifecycle.assess(story.product, [NEW_DATA], story.chain, NOW + 500, "changed")
    assert story.product.due == NOW + 600
    assert story.told("both").due == 0


_OF_PRODUCTS_ALONE = {
    *("sip_state", "answer", "dismissal", "held_until", "archived", "sent", "sent_at", "origin"),
    *("is_update", "is_redescribed", "repeats", "history"),
}
_OF_OTHER_TABLES_TOO = {"state", "error", "due", "wanted_by", "missing", "contents", "sip_id"}


def changes_of_state(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            owner = ast.unparse(node.value)
            is_a_product = owner.endswith("product") and node.attr in _OF_OTHER_TABLES_TOO
            if is_a_product or (node.attr in _OF_PRODUCTS_ALONE and owner != "self"):
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).startswith("products.update()"):
            names = {keyword.arg for keyword in node.keywords}
            yield from names & (_OF_PRODUCTS_ALONE | _OF_OTHER_TABLES_TOO)


def test_no_other_module_changes_the_state_of_a_product():
    sources = (Path(dataprovider.__file__).parent / "acquisition").rglob("*.py")
    owners = [path.name for path in sources if any(changes_of_state(path.read_text()))]
    assert owners == ["lifecycle.py"]
