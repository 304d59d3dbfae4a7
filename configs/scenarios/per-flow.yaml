# A per-flow candidate path: forwarding class 5 takes the policy of color 2, and
# the rest that of color 1. The headend's forwarding_classes map DSCPs to classes.
headend: fc00::1
steps:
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
  - initiate:
      name: per-flow
      color: 100
      endpoint: fc00:e::1
      constituents:
        - {id: 1, color: 1, class: 0}
        - {id: 2, color: 2, class: 5}
  - expect: {name: per-flow, state: active, paths: {1: active, 2: active}}
