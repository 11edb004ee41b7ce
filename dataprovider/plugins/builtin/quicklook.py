"""The plugin that makes preview images."""

from pydantic import PositiveInt

from dataprovider.content import images
from dataprovider.errors import Problem
from dataprovider.oais.package import SIP
from dataprovider.oais.vocabulary import AnyCaseDataType, DataType
from dataprovider.plugins.arguments import Product
from dataprovider.plugins.hooks import Plugin, hookimpl


class Quicklook(Plugin, name="quicklook"):
    """Makes PNG previews of the product's image. `sizes` gives the longest side of each."""

    _calls_other_code = True
    file: str | None = None
    sizes: dict[AnyCaseDataType, PositiveInt] = {
        DataType.THUMBNAIL: 128,
        DataType.QUICKLOOK_SD: 512,
    }

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        if self.file:
            files = product.files_of(self.file)  # An optional kind may have no files.
        elif not (files := [f for f in product.files if f.mime_type.startswith("image/")]):
            raise Problem("the product has no image. Set `file` to the kind that holds it")
        for file in sorted(files, key=lambda file: file.data_type != DataType.RAWDATA)[:1]:
            with file.open() as stream:
                image = images.in_eight_bits(images.decoded(stream))
            for data_type, side in sorted(self.sizes.items(), key=lambda size: -size[1]):
                image.thumbnail((side, side))
                preview = product.work_dir / f"{data_type.lower()}.png"
                image.save(preview)
                sip.add_file(preview, data_type, "image/png")
        return sip
