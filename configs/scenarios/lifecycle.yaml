# One candidate path from creation to deletion, a step for each press of Enter.
headend: fc00::1
steps:
  - initiate:
      name: gold
      color: 100
      endpoint: fc00:e::1
      preference: 300
      binding_sid: fc00::b100
      drop_upon_invalid: true
      segment_lists:
        - {id: 1, weight: 3, segments: &via-a ["fc00:a::1", "fc00:e::1"]}
        - {id: 2, weight: 1, segments: &via-b ["fc00:b::1", "fc00:e::1"]}
  - expect: {name: gold, state: active, paths: {1: active, 2: active}}

  - print: next, weight 0 drains list 1
  - wait: stdin
  - update:
      name: gold
      segment_lists:
        - {id: 1, weight: 0, segments: *via-a}
        - {id: 2, weight: 1, segments: *via-b}
  - expect: {name: gold, paths: {1: down, 2: active}}

  - print: next, two lists with one ID are refused, and nothing changes
  - wait: stdin
  - update:
      name: gold
      segment_lists:
        - {id: 1, segments: *via-a}
        - {id: 1, segments: *via-b}
    expect_error: 10/38

  - print: next, a new binding SID
  - wait: stdin
  - update: {name: gold, binding_sid: "fc00::b200"}

  - print: next, the path is deleted
  - wait: stdin
  - delete: {name: gold}
