# `dataprovider run` archives what is in ./incoming into ./archive.
# `dataprovider check` checks this file. Paths start at its folder.

chains:
  inbox:
    # schedule: 30s                   # for `dataprovider serve`; cron works too: "*/5 * * * *"
    # watch: true                     # also react to file events
    files:
      data:
        paths: [incoming]
        # glob: "*.nc"                # by default, every file
      # header: {paths: [incoming], glob: "*.xml", type: DESCRIPTION, mandatory: false}

    # With several kinds of file, say which ones make a product:
    # product: {plugin: filename, remove_extension: true}

    checksum: SHA-256
    # validate: [readable, checksum_file]
    # post_process: [acknowledge]     # `dataprovider plugins` lists them all

storages:
  Local:
    path: archive
    audit: {every: 90d, rate: 50MB, repair: true}     # `dataprovider serve` checks each copy

keep_deleted: 7d                      # for how long `dataprovider undelete` works

# database: postgresql://user:${DB_PASSWORD}@host/name    # by default, SQLite
# broker: amqp://user:${MQ_PASSWORD}@host/vhost           # by default, the embedded queue
