"""`expire`: shows what the rules of `retention` take, confirms them, and applies them."""

from collections.abc import Iterator

from sqlalchemy import or_

from dataprovider.archive import retention
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Version, aips
from dataprovider.batches import Stop
from dataprovider.commands.change import Chosen, Warn
from dataprovider.commands.delete import Delete, Plan
from dataprovider.commands.selection import Selection
from dataprovider.db import queries
from dataprovider.errors import BadInput
from dataprovider.formats.faults import not_one_of
from dataprovider.names import counted
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


class Expire(Delete):
    """The expiry of the named collections, or of all that have a rule."""

    action, participle = "expire", "expired"

    def __init__(
        self, site: Site, names: list[str], caller: Caller, reason: str | None, stop: Stop
    ) -> None:
        site.require_ingest()
        self._confirmations = retention.all_confirmations(site.db)
        if not (rules := retention.rules(site.db, site.config)):
            raise BadInput("No collection has a `retention` in chains.yaml.")
        for name in (names := list(map(site.config.collection_now, names))):
            if name not in rules:
                raise BadInput(not_one_of(name, rules, "a collection with a `retention`"))
        self._rules = [rule for name, rule in rules.items() if name in names or not names]
        self._is_taken = or_(*(rule.takes() for rule in self._rules))
        search = Search(all_versions=True, more=[self._is_taken, aips.c.held_since.is_(None)])
        text = "; ".join(f"{rule.collection}: {rule.limits}" for rule in self._rules)
        super().__init__(site, Selection(text, search=search), caller, reason, stop)

    def question(self, what: str) -> str:
        return f"From now on, versions expire unasked. {super().question(what)}"

    def remarks(self) -> Iterator[str]:
        for rule in self._rules:
            yield f"Retention of {rule.collection}: {rule.limits}."
        is_held = aips.c.held_since.is_not(None)
        if held := queries.count(self.site.db, Version, self._is_taken, is_held):
            yield f"Held, and staying: {counted(held, 'version')}."

    def _require_any(self) -> None:
        """Accepts an empty selection, since a rule that takes nothing yet can be confirmed."""

    def start(self, warn: Warn) -> None:
        # What an interrupted expiry has left is not all that the rules take, and confirms nothing.
        for rule in [] if self.is_resumed else self._rules:
            known = self._confirmations.get(rule.collection)
            retention.confirm(self.site.db, rule, known.waits_since if known else None)
            warn(f"The rule of {rule.collection} is confirmed. Runs and the service now apply it.")

    def _plan(self, chosen: Chosen) -> Plan | None:
        found = (rule.terms_for(chosen.row, chosen.versions, self.terms) for rule in self._rules)
        if not ((terms := next(filter(None, found), None)) and (plan := super()._plan(chosen))):
            return None
        return plan._replace(withdrawal=plan.withdrawal._replace(terms=terms))

    def _follow_up(self, warn: Warn) -> bool:
        for rule in retention.standing(self.site.db, self.site.config):
            if rule["waits"] and any(own.collection == rule["collection"] for own in self._rules):
                warn(rule["waits"])
        return super()._follow_up(warn)
