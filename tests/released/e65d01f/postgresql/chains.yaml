database: ${DATABASE:-}
storages: {Local: archive, Cold: cold}
ingest:
  chains:
    Gated: {enrich: gate}
chains:
  pairs:
    settle: 0s
    files:
      data: {paths: incoming/pairs, glob: "*.dat", validate: gate}
      notes: {paths: incoming/pairs, glob: "*.txt", type: DOCUMENT, mandatory: false}
    product: {plugin: filename, remove_extension: true}
    sip: [gate, {plugin: tags, tags: PAIR}]
    storages: [Local, Cold]
    categories: Pairs
  tidy:
    settle: 0s
    files:
      data: {paths: incoming/tidy, count: {min: 1}}
    product: {plugin: pattern, regex: '(\w+)-.*', name: "{1}"}
    versioning: REPLACE
    post_process: delete
  manual: {settle: 0s, files: {data: {paths: incoming/manual}}, versioning: MANUAL}
  ignoring: {settle: 0s, files: {data: {paths: incoming/ignoring}}, versioning: IGNORE}
  holding:
    settle: 0s
    files:
      data: {paths: incoming/holding, glob: "*.dat"}
      notes: {paths: incoming/holding, glob: "*.txt", mandatory: false}
    product: {plugin: filename, remove_extension: true}
    wait_for_optional: 30000d
  stopping: {settle: 0s, files: {data: {paths: incoming/stopping}}, sip: gate}
  gated: {settle: 0s, files: {data: {paths: incoming/gated}}, ingest_chain: Gated}
