"""The plugin that finds when and where a product was observed, whatever its format."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.formats.options import Duration, Size
from dataprovider.names import first_few
from dataprovider.oais import observed
from dataprovider.oais.package import SIP
from dataprovider.plugins.arguments import Product, ProductFile
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.step import Step


class ReadMetadata(Plugin, name="read_metadata"):
    """Sets the time, footprint, platform, instruments and MIME type, from the files' content."""

    _calls_other_code = True
    file: str | None = None
    allow_unknown: bool = False
    timeout: Annotated[Duration, Field(gt=0)] = 30
    max_unpacked: Size = 8 * 1024**3
    _readers: list[Step] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _find_the_readers(self, info: ValidationInfo) -> Self:
        self._readers = (info.context or {})["registry"].readers()
        return self

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        from dataprovider.plugins.metadata import summing_up, survey, unpacking

        files = product.files_of(self.file) if self.file else product.files
        files = [
            file for file in files if not file.data_type.startswith(("QUICKLOOK", "THUMBNAIL"))
        ] or files
        # `product.work_dir` would make the folder, which is needed only if something is unpacked.
        with unpacking.scratch_in(Path(product._work_dir), self.max_unpacked) as scratch:
            parts = unpacking.parts_of(files, scratch)
            found = (looking := survey.Survey(self._readers, self.timeout)).of(parts)
        # A product that can be archived without the reserve readers loses nothing through them.
        is_accepted = bool(found) or self.allow_unknown
        if looking.faults and not is_accepted:
            raise looking.faults[0]
        if files and not (is_accepted or looking.in_reserve):
            if not any(file.size for file in files):
                empty = first_few([file.name for file in files], 3)
                raise Problem(f"there are no bytes in {empty}. Have the product delivered again")
            raise Problem(
                f"{_unknown(files)}. Set `allow_unknown: true` to archive such products "
                "undescribed, or add a reader"
            )
        had_a_time = survey.has_a_time(found) or observed.times_in(_values(sip))
        summing_up.described(sip, files, found)
        if not survey.has_a_time(found):
            for _, in_reserve in sorted(looking.in_reserve.items()):
                summing_up.fill_in(sip, in_reserve)
            summing_up.add_notes(sip, map(str, looking.faults))
        times = observed.times_in(_values(sip))
        if is_accepted and not had_a_time:
            product._provisional_times = times
        if not (times or summing_up.has_notes(sip)):
            is_known = found or looking.in_reserve
            summing_up.add_notes(sip, ["its files state no time" if is_known else _unknown(files)])
        return sip


def _values(sip: SIP) -> Json:
    return sip.properties.descriptive_information


def _unknown(files: list[ProductFile]) -> str:
    named = first_few([f"{file.name} ({file.mime_type})" for file in files], 3)
    return f"no reader knows the format of {named}"
