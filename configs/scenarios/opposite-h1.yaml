# RFC 10066's example of opposite directions, at headend H1: policy POL1 to E1.
# opposite-e1.yaml is the other end. Node Mn has label 1600n, H1 16010, E1 16020.
headend: 192.0.2.1
steps:
  - initiate:
      name: pol1-cp1
      color: 100
      endpoint: 192.0.2.2
      preference: 200
      bidirectional: {id: 1}
      segment_lists:
        - {id: 1, segments: [16001, 16002, 16020], opposites: [3]}
        - {id: 2, segments: [16003, 16004, 16020], opposites: [4]}
        - {id: 3, segments: [16002, 16001, 16010], opposites: [1], role: reverse}
        - {id: 4, segments: [16004, 16003, 16010], opposites: [2], role: reverse}
  - initiate:
      name: pol1-cp2
      color: 100
      endpoint: 192.0.2.2
      preference: 100
      bidirectional: {id: 2}
      segment_lists:
        - {id: 1, segments: [16005, 16006, 16020], opposites: [3]}
        - {id: 2, segments: [16007, 16008, 16020]}
        - {id: 3, segments: [16006, 16005, 16010], opposites: [1], role: reverse}
  - expect: {name: pol1-cp1, state: active, paths: {1: active, 2: active}}
