"""Batches of rows come back as they were written, on both databases."""

import math

from dataprovider.acquisition.products.product import products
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
