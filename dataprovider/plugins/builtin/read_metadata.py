"""The plugin that finds when and where a product was observed, whatever its format."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from dataprovider.errors import Problem
from dataprovider.formats.options import Duration, Size
from dataprovider.names import first_few
from dataprovider.oais.package import SIP
from dataprovider.plugins.arguments import Product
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
            found = survey.Survey(self._readers, self.timeout).of(parts)
        if files and not found and not self.allow_unknown:
            if not any(file.size for file in files):
                empty = first_few([file.name for file in files], 3)
                raise Problem(f"there are no bytes in {empty}. Have the product delivered again")
            named = first_few([f"{file.name} ({file.mime_type})" for file in files], 3)
            raise Problem(
                f"no reader knows the format of {named}. Set `allow_unknown: true` to archive "
                "such products undescribed, or add a reader"
            )
        return summing_up.described(sip, files, found)
