# A headend that takes its policies from one PCE. Every key is in reference.yaml.
headend:
  address: "2001:db8::1"

pces:
  - address: 192.0.2.9

# A policy carries traffic once a prefix is steered into it.
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "2001:db8:ff::e"}
