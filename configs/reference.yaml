# Every key of pccd's configuration. Only headend.address is required.
# A value is the default unless its comment names another or says "required";
# lists are empty by default. Keys that name files are commented out with "#~",
# so that this file loads as it is. "Reloading" in docs/operations.md says what a
# reload can change.

headend:
  # Required. One address, or one of each family. It identifies the headend to
  # PCEs, is the source of SRv6 packets, and is where probes return.
  address: [192.0.2.1, "2001:db8::1"]
  srgb: {first: 16000, last: 23999}  # turns a prefix SID's index into a label; default none
  srlb: {first: 15000, last: 15999}  # the same for a PCE's adjacency SIDs; default none

control_socket: /run/pccd/pccd.sock  # for pccd show, reload, drain and trace
control_group: adm                   # name or number of who may open it; default pccd's own group
state_dir: /var/lib/pccd             # the store: PCEs' paths, BGP routes, drains

log:
  level: info   # error, warn, info or debug
  format: text  # text or json
  trace: false  # log every PCEP and BGP message

metrics:
  listen: 127.0.0.1:9189  # Prometheus, health and readiness; default off
  per_policy: true        # false leaves out the series of each policy
  per_list: true          # false leaves out the series of each segment list

# For all sources together. A default that this file outgrows doubles until it fits.
limits:
  policies: 16384
  candidate_paths: 65536  # default 4 for each policy
  segment_lists: 131072   # default 8 for each policy
  lists_per_policy: 256   # forwarding at once, composites flattened; 1 to 256
  steered_prefixes: 200000

dataplane:
  # kernel: seg6 and MPLS nexthops. ebpf: pccd's program pushes the SRv6 header.
  # auto: kernel where it can, and bypasses no firewall. none: forward nothing, and need no privileges.
  encap: auto
  interfaces: [eth0, "vlan*"]  # where steered traffic arrives: names, altnames or shell patterns
  xdp: false                   # a fast path on those interfaces; idle beside a firewall or IPsec
  srv6_source: "2001:db8::1"   # default the headend's IPv6 address
  srv6_reduced: false          # H.Encaps.Red: leave the first SID out of the SRH
  manage_sysctls: true         # set, and log, the sysctls that forwarding needs
  hash_seed: 305419896         # 32 bits; default random, and kept in state_dir
  cleanup_on_stop: false       # true makes a normal stop remove all forwarding
  sweep_after: 2m              # longest wait for peers before an earlier run's leftovers go
  labels:                      # resolve first labels ahead of the kernel's MPLS table
    - label: 16002             # required
      next_hops:               # required; several share load
        - via: 198.51.100.2    # required
          interface: eth1      # default the route to via; a link-local via needs this or a zone
          out_label: pop       # a label, or pop; default the label itself

# Which constituent of a per-flow policy a packet takes. Anything unlisted is class 0.
forwarding_classes:
  - class: 5          # required; 0 to 7
    dscp: [ef, 34]    # 0 to 63, or be, le, cs0 to cs7, af11 to af43, va, ef
    mpls_tc: [5]      # 0 to 7, for traffic that arrives with a binding label

# Where binding SIDs are allocated from. Default none.
binding_sids:
  mpls: {first: 30000, last: 30999}
  srv6: "2001:db8:b::/112"

selection:
  prefer_installed: false  # keep the active path against an equal one (RFC 9256 section 2.9)

# What every PCE is offered of RFC 10066.
multipath:
  max_paths: 64  # forward primary paths of one LSP; 1 to 1024
  # keep: backups stay in the RIB. promote: a backup forwards while a list that
  # it protects is down. reject: refuse a PCE's backups, and keep configured ones.
  backup: keep
  weights: true             # the W flag
  opposite_direction: true  # the O flag
  forward_class: true       # the F flag
  composite: true           # the C flag

pcep:
  speaker_id: edge-1         # identity across address changes (RFC 8232); default none
  # pccd lowers these two to what the dataplane can push: 29 labels, 64 SIDs.
  max_labels: 16             # the MSD advertised for SR-MPLS
  max_sids: 16               # the MSD advertised for SRv6
  redelegation_timeout: 30s  # how long a lost PCE keeps its delegations
  state_timeout: 60s         # how long what it set stays; no shorter than the above, or forever
  request_timeout: 30s       # before an unanswered path request is sent again
  max_initiated: 0           # LSPs that PCEs may create; 0 leaves it to limits
  max_initiate_rate: 0       # LSPs that one PCE may create in a minute; 0 is no bound

pces:  # at most 16
  - address: 192.0.2.9             # required; a link-local one has a zone: fe80::9%eth0
    port: 4189
    name: primary                  # in logs and status; default address and port
    source_address: 192.0.2.1      # default the kernel's choice
    source_port: 4189              # default an ephemeral port
    precedence: 100                # 0 to 255; the lowest gets delegations and requests
    keepalive: 30s                 # up to 254s; 0 sends none
    dead_timer: 120s               # up to 255s; default four keepalives
    reconnect_min: 1s              # the pause after a failure, which doubles
    reconnect_max: 30s
    multipath: true                # offer RFC 10066
    dialect: rfc10066              # or multipath-draft
    encoding: standard             # how colors and binding SIDs are sent: standard, cisco or juniper
    initiate: true                 # let the PCE create LSPs (RFC 8281)
    srv6: true                     # offer SRv6 beside SR-MPLS
    sync_avoidance: false          # RFC 8232: skip synchronising when nothing changed
    admin_down: false              # obey an A flag of 0 in the PCE's requests
    triggered_resync: false        # RFC 8232: the PCE may ask to synchronise again
    triggered_initial_sync: false  # RFC 8232: the PCE says when to start
    default_color: 0               # for an LSP created without a color; 0 refuses it
    #~ md5_key_file: pce.key       # TCP-MD5: one line of at most 80 bytes; default off
    #~ tls:                        # PCEPS (RFC 8253); default clear text
    #~   certificate_file: pcc.crt # required; PEM, followed by any intermediates
    #~   key_file: pcc.key         # required; PEM, without a passphrase
    #~   ca_file: ca.crt           # who may vouch for the PCE; this or fingerprints is required
    #~   server_name: pce.example  # the name it must vouch for; default the address
    #~   fingerprints:             # SHA-256 of the PCE certificates to trust
    #~     - 9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08
    #~   allow_cleartext: false    # go on without TLS when the PCE says it has none

bgp:
  asn: 64500                 # required
  router_id: 192.0.2.1       # default the headend's IPv4 address; route targets must match it
  # pccd listens only if one of these two is set or a neighbor is passive.
  listen_address: 192.0.2.1  # default every address
  listen_port: 179
  restart_time: 120s         # how long routes outlast a restart of pccd; up to 4095s
  stale_time: 120s           # how long a returning neighbor has to send End-of-RIB
  sids:                      # resolve segments that name a node or link instead of a SID
    - {node: 192.0.2.2, algorithm: 0, sid: 16002}            # a node; node and sid are required
    - {node: 192.0.2.2, interface: 7, sid: 15007}            # a link, by interface ID
    - {node: 198.51.100.1, remote: 198.51.100.2, sid: 15008} # a link, by its two addresses
  neighbors:  # at most 64
    - address: 192.0.2.9              # required; a link-local one has a zone: fe80::9%eth0
      asn: 64500                      # required
      port: 179
      local_address: 192.0.2.1        # default the kernel's choice
      passive: false                  # wait for the neighbor to connect
      hold_time: 90s                  # at least 3s
      connect_retry: 5s
      graceful_restart: true          # keep its routes while it restarts
      ignore_unknown_sub_tlvs: false  # use an SR Policy even if part of it is unknown
      max_policies: 65536
      #~ md5_key_file: bgp.key        # as for a PCE
      steering:                       # steer its colored routes; true takes the defaults; default off
        max_prefixes: 131072
        table: main                   # or vrf, as under steering below
    - {address: 192.0.2.10, asn: 64500, steering: {vrf: blue}}

# Probe every segment list. Without this section, or with encap none, nothing is probed.
liveness:
  interval: 100ms  # 1ms to 1m
  multiplier: 3    # a list is dead after this many probes in a row are lost; 1 to 255
  loopback: true   # a list with a reverse path gets a probe that returns on that path
  # The other lists get: routed, a probe that returns by plain routing; sbfd
  # (RFC 7880); or none.
  without_reverse: routed
  hold_down: 1s      # how long a dead list must answer before it is used again
  max_hold_down: 1m  # the wait doubles up to this for a list that keeps failing
  dscp: cs6
  sbfd_reflectors:   # an IPv4 endpoint that is not listed uses its address
    - endpoint: "2001:db8:ff::e"  # required; the policy's
      discriminator: 192.0.2.14   # required; a number or a dotted quad

policies:
  - color: 100                  # required; not 0
    endpoint: "2001:db8:ff::e"  # required; "::" or 0.0.0.0 for a color-only policy
    name: gold                  # default none
    candidate_paths:            # required; at most 256
      - name: static            # default none
        preference: 100         # the highest valid one forwards
        discriminator: 1        # default a hash of the name, or with no name the preference
        priority: 128           # 0 to 255, reported to PCEs; 0 is the most urgent
        # Labels or SRv6 SIDs; or auto, auto-mpls or auto-srv6 to allocate one. Default none.
        binding_sid: ["2001:db8:b:1::100"]
        specified_binding_sid_only: false  # invalid unless it gets that binding SID
        drop_upon_invalid: false           # with no valid path, drop instead of routing normally
        explicit_null: default             # ENLP: ipv4, ipv6, both or none; default only for IPv6 to an IPv4 endpoint
        delegate: false                    # let a PCE update the path
        shutdown: false                    # keep the path, but never use it
        segment_lists:          # a path has these, constituents or dynamic
          - id: 1               # the Path ID, which counters and drains use; default none
            weight: 3           # 32 bits; default 1; 0 drains the list
            role: forward       # forward, reverse or backup
            # Required. First hop first. A uSID carrier is written as one SID.
            segments: ["2001:db8:a::1", "2001:db8:ff::e"]
            opposites:          # lists that run the other way; either side may name the other
              - {id: 3, same_nodes: false, same_links: false}  # or just the id
            backups: [4]        # default every backup list of the path
          - {id: 2, segments: ["fcbb:bb00:2:3:e::"]}
          - {id: 3, role: reverse, segments: ["2001:db8:a::1", "2001:db8::1"]}
          - {id: 4, role: backup, segments: ["2001:db8:c::1", "2001:db8:ff::e"]}

      - name: computed
        preference: 200
        dynamic:               # ask a PCE for the lists
          plane: srv6          # mpls or srv6; default srv6 for an IPv6 endpoint
          bandwidth: 100Mbps   # default none
          max_paths: 4         # lists that may share the bandwidth; default 1
          reverse: false       # ask for reverse paths as well
          # igp, te, hops, sid-depth, delay, delay-variation, loss, or a PCEP metric type.
          minimize: te         # default the PCE's choice
          bounds:              # delays are in microseconds and loss in per cent
            - {metric: delay, max: 20000}

  - color: 200
    endpoint: "2001:db8:ff::e"
    candidate_paths:
      - segment_lists:
          - segments:
              - 16002
              - {index: 14}                 # into headend.srgb
              - {sid: 16015, verify: true}  # invalid unless it resolves as a first SID would; default false

  - color: 300
    endpoint: "2001:db8:ff::e"
    candidate_paths:
      # Other policies to the same endpoint. With classes the path is per-flow;
      # without, it is a composite that shares load by weight.
      - constituents:
          - {id: 1, color: 100, weight: 1, class: 5}  # color is required
          - {id: 2, color: 200, class: 0}

# Which traffic enters which policy, wherever the policy comes from.
steering:
  - prefix: "2001:db8:e::/64"   # required
    color: 100                  # required; of a list, the highest that has a policy wins
    endpoint: "2001:db8:ff::e"  # required
    # With no such policy: none; null-endpoint, the color-only policy; or
    # any-endpoint, that and then any policy of the color (the CO bits).
    fallback: none
    table: main                 # or a number
  - {prefix: 203.0.113.0/24, color: 300, endpoint: "2001:db8:ff::e", vrf: blue}  # instead of table

# Settings for one list, whether a PCE, BGP or this file supplies it.
list_settings:
  - color: 400                  # required
    endpoint: "2001:db8:ff::e"  # required
    candidate_path: bgp/7       # required; its name, or origin/discriminator
    id: 2                       # required
    drain: false                # keep traffic off it
    weight: 5                   # replaces its own, unless that is 0; default none
    probe: true                 # false exempts it from liveness
    reverse_segments: ["2001:db8:a::1", "2001:db8::1"]  # a way back for probes; default none
