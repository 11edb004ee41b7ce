# A sample that runs as it stands: `make run`. docs/configuration.md has every key.

chains:
  altimetry:
    schedule: "*/5 * * * *"       # when `dataprovider serve` is running
    files:
      data:
        paths: [examples/altimetry]
        glob: "*.DBL"
      header:
        paths: [examples/altimetry]
        glob: "*.HDR"
        type: DESCRIPTION
      browse:
        paths: [examples/altimetry]
        glob: "*.png"
        type: QUICKLOOK_SD
        mandatory: false
    product: {plugin: filename, remove_extension: true}
    sip:
      - read_metadata             # time and place
      - earth_explorer_header     # the rest of the header, from plugins/
