"""Batches of rows come back as they were written, on both databases."""

import math
from uuid import uuid4

import pytest
from sqlmodel import Field

from dataprovider.acquisition.products.product import products
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel
from dataprovider.service.site import open_site

TEXTS = [
    "plain",
    "",
    "NULL",
    "null",
    'a "b" \\ c',
    "{x,y}",
    "two\nlines\t",
    "\\n",
    "été",
    "\0\udce9",
    None,
]
NUMBERS = [0.1, 1e-300, 1e22, -0.0, 3, math.inf, None]


def test_awkward_values_alone_and_together(site):
    alone = [[(text, 1.5)] for text in TEXTS] + [[("a", number)] for number in NUMBERS]
    together = [(text, number) for text in TEXTS for number in NUMBERS]
    with open_site(site / "chains.yaml") as opened, opened.db.write() as connection:
        for batch in (*alone, together):
            connection.execute(products.delete())
            new = [
                products.new(name=str(at), chain="c", session="s", run=1, error=text, due=number)
                for at, (text, number) in enumerate(batch)
            ]
            products.add(connection, new)
            with products.editing(connection) as found:
                assert [(it.error, it.due) for it in found] == batch
                for it in found:
                    it.dismissal, it.sent_at = it.error, it.due
            found = products.load(connection, products.query.order_by(products.c.id))
            assert [(it.dismissal, it.sent_at) for it in found] == batch


class WithAMethod(TableModel):
    def inherited(self):
        return 1


@pytest.fixture
def declare():
    """Declares a table, and takes it out of the program's schema afterwards."""

    def table(base=TableModel, **members):
        fields = {"__annotations__": {"id": int}, "id": Field(primary_key=True)}
        names = {"__module__": __name__, "__tablename__": "trial"}
        return type(base)(f"Trial{uuid4().hex}", (base,), names | fields | members, table=True)

    yield table
    TableModel.metadata.remove(TableModel.metadata.tables["trial"])


def test_light_rows_have_private_methods_too(declare):
    rows = Rows(declare(_twice=lambda row: 2 * row.id, public=lambda row: row._twice()))
    assert rows.new(id=4).public() == 8


@pytest.mark.parametrize(
    ("members", "name"),
    [
        ({"made": classmethod(lambda cls: 1)}, "made"),
        ({"helper": staticmethod(lambda: 1)}, "helper"),
        ({"__lt__": lambda row, other: True}, "__lt__"),
        ({"base": WithAMethod}, "inherited"),
    ],
)
def test_a_method_that_light_rows_would_lack_is_an_error_at_once(declare, members, name):
    with pytest.raises(TypeError, match=f"{name} cannot be copied"):
        Rows(declare(**members))
