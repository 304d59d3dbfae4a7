# A headend that takes its policies from one PCE. Every key is in reference.yaml.
headend:
  address: "2001:db8::1"

dataplane:
  # Where steered traffic arrives. Without these, lists have no counters, and the
  # kernel's SRv6 silently drops packets that are too big once encapsulated.
  interfaces: [eth0]

pces:
  - address: 192.0.2.9

# A policy carries traffic once a prefix is steered into it.
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "2001:db8:ff::e"}
