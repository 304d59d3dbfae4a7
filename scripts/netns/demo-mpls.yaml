# The PCE's part of the demo, with SR-MPLS.
headend: fc00::1
steps:
  - initiate:
      name: gold
      color: 100
      endpoint: fc00:e::1
      segment_lists:
        - {id: 1, weight: 3, segments: &via-a [16001, 16009]}
        - {id: 2, weight: 1, segments: &via-b [16002, 16009]}
  - expect: {name: gold, state: active}
  - wait: stdin
  - update:
      name: gold
      segment_lists:
        - {id: 1, weight: 1, segments: *via-a}
        - {id: 2, weight: 4, segments: *via-b}
  - wait: stdin
  - delete: {name: gold}
