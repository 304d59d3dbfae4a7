headend:
  address: [fc00::1, 192.0.2.1]
dataplane:
  interfaces: [to-source]
policies:
  - color: 100
    endpoint: fc00:e::1
    candidate_paths:
      - name: usid
        segment_lists:
          - {id: 1, weight: 3, segments: ["fcbb:bb00:a:e:fe00::"]}
          - {id: 2, weight: 1, segments: ["fcbb:bb00:b:e:fe00::"]}
  - color: 200
    endpoint: 192.0.2.14
    candidate_paths:
      - name: labels
        segment_lists:
          - {id: 1, weight: 3, segments: [16010, 16014]}
          - {id: 2, weight: 1, segments: [16011, 16014]}
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "fc00:e::1"}
  - {prefix: 198.18.0.0/24, color: 200, endpoint: 192.0.2.14}
