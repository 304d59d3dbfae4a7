# pccd on the lab's headend, with its PCE on the tail.
headend:
  address: [fc00::1, 192.0.2.1]
pces:
  - address: 192.0.2.14
dataplane:
  interfaces: [to-source]
  cleanup_on_stop: true
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "fc00:e::1"}
  - {prefix: 198.18.0.0/24, color: 100, endpoint: "fc00:e::1"}
