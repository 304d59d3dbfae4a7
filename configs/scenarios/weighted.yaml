# RFC 10066's first example: one policy with two candidate paths, each of two
# weighted segment lists. The SIDs are those of the lab in docs/lab.md.
headend: fc00::1
asn: 100
steps:
  - initiate:
      name: cp1
      color: 100
      endpoint: fc00:e::1
      originator: 192.0.2.1
      discriminator: 1
      preference: 200
      segment_lists:
        - {id: 1, weight: 3, segments: ["fc00:a::1", "fc00:e::1"]}
        - {id: 2, weight: 1, segments: ["fc00:b::1", "fc00:e::1"]}
  - initiate:
      name: cp2
      color: 100
      endpoint: fc00:e::1
      originator: 198.51.100.1
      discriminator: 2
      preference: 100
      segment_lists:
        - {id: 1, weight: 2, segments: ["fc00:a::1", "fc00:e::1"]}
        - {id: 2, weight: 5, segments: ["fc00:b::1", "fc00:e::1"]}
  - expect: {name: cp1, state: active, paths: {1: active, 2: active}}
