# The backup example of the multipath drafts, which RFC 10066 dropped: lists 1
# and 2 share the load, and list 3 protects both. Give pccd's entry for this PCE
# "dialect: multipath-draft" too.
dialect: multipath-draft
headend: 192.0.2.1
steps:
  - initiate:
      name: protected
      color: 100
      endpoint: 192.0.2.2
      segment_lists:
        - {id: 1, segments: [16001, 16009], backups: [3]}
        - {id: 2, segments: [16002, 16009], backups: [3]}
        - {id: 3, segments: [16003, 16009], role: backup}
  - expect: {name: protected, state: active, paths: {1: active, 2: active}}
