# RFC 10066's composite example: color 100 shares its load between the policies
# of colors 1 and 2.
headend: fc00::1
asn: 100
originator: 192.0.2.1
steps:
  - initiate:
      name: composite
      color: 100
      endpoint: fc00:e::1
      preference: 200
      constituents:
        - {id: 1, color: 1, weight: 2}
        - {id: 2, color: 2, weight: 5}
  # The parent may come first. It is down until a constituent exists.
  - expect: {name: composite, state: down}
  - initiate:
      name: via-a
      color: 1
      endpoint: fc00:e::1
      segment_lists:
        - {id: 1, segments: ["fc00:a::1", "fc00:e::1"]}
  - initiate:
      name: via-b
      color: 2
      endpoint: fc00:e::1
      segment_lists:
        - {id: 1, segments: ["fc00:b::1", "fc00:e::1"]}
  - expect: {name: composite, state: active, paths: {1: active, 2: active}}
