# The PCE's part of the demo, with SRv6.
headend: fc00::1
steps:
  - initiate:
      name: gold
      color: 100
      endpoint: fc00:e::1
      segment_lists:
        - {id: 1, weight: 3, segments: &via-a ["fc00:a::1", "fc00:e::1"]}
        - {id: 2, weight: 1, segments: &via-b ["fc00:b::1", "fc00:e::1"]}
  - expect: {name: gold, state: active}
  - wait: stdin
  - update:
      name: gold
      segment_lists:
        - {id: 1, weight: 1, segments: *via-a}
        - {id: 2, weight: 4, segments: *via-b}
  - wait: stdin
  - delete: {name: gold}
