database: ${DATABASE:-}
keep_deleted: 36000d
storages: {Local: archive, Cold: cold, Old: old}
notify:
  - {url: "http://127.0.0.1:1/hook", events: [storage.damaged]}
chains:
  stores:
    settle: 0s
    files: {data: {paths: incoming/stores, folders: "*.D"}}
    storages: [Local, Cold]
  daily:
    settle: 0s
    files: {data: {paths: incoming/daily}}
    sip: {plugin: name_metadata, regex: '(?P<start_datetime>\d{8})', types: {start_datetime: date}}
    versioning: REPLACE
    expect: {every: 1d, since: 2024-03-01, until: 2024-03-05}
    storages: [Local]
  far:
    settle: 0s
    files:
      data: {paths: {path: "ftp://sender@127.0.0.1:1/out", password: "s3cr3t#pass/word"}}
    sip: gate
