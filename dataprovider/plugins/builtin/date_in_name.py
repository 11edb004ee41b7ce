"""The plugin that takes a product's time from its name, in whatever form that is written."""

from dataprovider import clock
from dataprovider.names import as_text, first_few
from dataprovider.oais import observed
from dataprovider.oais.package import SIP
from dataprovider.plugins.arguments import Product
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.summing_up import add_notes

READ_AS = "in its name is read as"  # The note in the history has these words.


class DateInName(Plugin, name="date_in_name"):
    """Sets the time from the dates in a product's name or folders, unless it has one already."""

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        from dataprovider.formats.dates_in_names import Ambiguous, period_in

        if observed.times_in(sip.properties.descriptive_information):
            return sip
        data = [file for file in product.files if file.data_type == "RAWDATA"] or product.files
        paths = [as_text(part.relative_path) for part in product.folders or data]
        try:
            # A product may gather the files of several times, such as the hours of a day.
            readings = list(filter(None, map(period_in, paths)))
            readings = readings or list(filter(None, [period_in(as_text(product.name))]))
        except Ambiguous as doubt:
            add_notes(sip, [f"no time is taken from its name, as {doubt}"])
            return sip
        if not readings:
            add_notes(sip, ["no date can be read in its name or its folders"])
            return sip
        start = min((it.start for it in readings), key=lambda time: clock.parse_period(time)[0])
        end = max((it.end or it.start for it in readings), key=lambda it: clock.parse_period(it)[1])
        written = first_few(list(dict.fromkeys(reading.written for reading in readings)), 3)
        period = start if start == end else f"{start}/{end}"
        add_notes(sip, [f"{written} {READ_AS} {period}"])
        times = {observed.START: start, observed.END: end}
        return sip.describe({observed.INSTANT: start} if start == end else times)
