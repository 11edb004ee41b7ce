"""A chain of one product a day, each observed at noon of the day in its name."""

from datetime import UTC, datetime, timedelta

DATED = """
    import os
    from dataprovider import Plugin, hookimpl

    class Dated(Plugin, name="dated"):
        @hookimpl
        def generate_sip(self, product, sip):
            if os.path.exists("broken") and product.name in open("broken").read().split():
                raise RuntimeError("the calibration table is missing")
            sip.describe(datetime=f"{product.name[:10]}T12:00:00Z")
            return sip
"""


def day(ago):
    return (datetime.now(UTC) - timedelta(days=ago)).date().isoformat()


def a_month_but_for(home, missing, expect="1d", **site):
    """Today's is there too, so that midnight may pass during a test."""
    home.plugin(DATED)
    home.configure(site=site, sip="dated", expect=expect)
    for name in {day(ago) for ago in range(31)} - set(missing):
        home.deliver(name)
