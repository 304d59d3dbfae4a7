package config

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

func segments(texts ...string) (list []policy.Segment) {
	for _, text := range texts {
		list = append(list, must(policy.ParseSegment(text)))
	}
	return list
}

func TestCandidatePaths(t *testing.T) {
	config := parse(t, `
headend: {address: "fc00::1", srgb: {first: 16000, last: 16999}}
pces: [{address: 192.0.2.9}]
binding_sids: {mpls: {first: 30000, last: 30999}, srv6: "fc00:0:b::/112"}
policies:
  - color: 7
    endpoint: 192.0.2.14
    name: gold
    candidate_paths:
      - name: a
        preference: 0
        priority: 3
        binding_sid: [15001, auto]
        specified_binding_sid_only: true
        drop_upon_invalid: true
        explicit_null: both
        delegate: true
        segment_lists:
          - {id: 1, weight: 4294967295, segments: [{index: 2}, {sid: 24001, verify: true}], opposites: [{id: 3, same_links: true}], backups: 4}
          - {id: 2, weight: 0, segments: 3, backups: []}
          - {id: 3, role: reverse, segments: [16000], opposites: [2]}
          - {id: 4, role: backup, segments: [16004]}
      - dynamic: {bandwidth: 2.5 Gbps, max_paths: 2, reverse: true, minimize: TE, bounds: [{metric: sid_depth, max: 4}, {metric: 200, max: 0.5}]}
      - discriminator: 9
        shutdown: true
        binding_sid: auto-srv6
        constituents: [{id: 1, color: 8, class: 0}, {color: 9, weight: 2, class: 7}]
`)
	ref := func(discriminator uint32) policy.Ref {
		return policy.Ref{Policy: policy.Key{Color: 7, Endpoint: address("192.0.2.14")}, Origin: policy.OriginConfig, Discriminator: discriminator}
	}
	expect(t, config.Paths, []*policy.CandidatePath{{
		// FNV-1a of "a". A change would give every named path a new identity.
		Ref: ref(0xe40c292c), Name: "a", PolicyName: "gold", Priority: 3,
		Bindings:             []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(15001)}, {Plane: policy.MPLS}},
		SpecifiedBindingOnly: true, DropUponInvalid: true, ENLP: policy.ENLPBoth, Delegate: true,
		Lists: []policy.List{
			{ID: 1, Weight: 4294967295, Segments: segments("16002", "24001"), Verify: segments("24001"),
				Opposites: []policy.Opposite{{ID: 3, SameLinks: true}}, Backups: []uint32{4}, HasBackups: true},
			{ID: 2, Segments: segments("3"), Opposites: []policy.Opposite{{ID: 3}}, HasBackups: true},
			{ID: 3, Weight: 1, Role: policy.Reverse, Segments: segments("16000"), Opposites: []policy.Opposite{{ID: 2}, {ID: 1, SameLinks: true}}},
			{ID: 4, Weight: 1, Role: policy.Backup, Segments: segments("16004")},
		},
	}, {
		Ref: ref(100), PolicyName: "gold", Preference: 100, Priority: 128,
		Dynamic: &policy.Constraints{Plane: policy.MPLS, Bandwidth: 312.5e6, MaxPaths: 2, Reverse: true,
			Metrics: []policy.Metric{{Type: 2}, {Type: 11, Bound: true, Value: 4}, {Type: 200, Bound: true, Value: 0.5}}},
	}, {
		Ref: ref(9), PolicyName: "gold", Preference: 100, Priority: 128, Fault: "shut down in the configuration", FaultCode: reason.Shutdown,
		Bindings: []policy.Binding{{Plane: policy.SRv6}},
		Lists:    []policy.List{{ID: 1, Color: 8, Weight: 1, HasClass: true}, {Color: 9, Weight: 2, Class: 7, HasClass: true}},
	}})
}

func TestForwarding(t *testing.T) {
	config := parse(t, headend+`
dataplane:
  {encap: eBPF, interfaces: [eth0, "v*"], xdp: true, srv6_source: "fc00::2", srv6_reduced: true, manage_sysctls: false,
   hash_seed: 0, cleanup_on_stop: true, sweep_after: 5s,
   labels: [{label: 16001, next_hops: [{via: 10.0.0.1}, {via: "fe80::1", interface: eth1, out_label: POP}, {via: 10.0.0.2, out_label: 0}]}]}
forwarding_classes: [{class: 5, dscp: [EF, 1], mpls_tc: 7}]
limits: {policies: 10, lists_per_policy: 8}
selection: {prefer_installed: true}
multipath: {backup: promote}
steering:
  - {prefix: 10.0.0.0/8, color: [1, 2], endpoint: 0.0.0.0, fallback: any_endpoint, table: 254}
  - {prefix: 10.0.0.0/8, color: 1, endpoint: "::", table: 7}
  - {prefix: "fc00::9", color: 1, endpoint: "::", vrf: blue}
list_settings: [{color: 1, endpoint: "::", candidate_path: bgp/7, id: 2, drain: true, weight: 5, probe: false, reverse_segments: [16000]}]
`)
	limits := policy.Limits{Policies: 10, Paths: 40, Lists: 80, Members: 8, Routes: 200000}
	expect(t, config.RIB, policy.Options{Limits: limits, PromoteBackups: true, PreferInstalled: true})
	expect(t, config.Dataplane, dataplane.Config{
		Encap: "ebpf", Interfaces: []string{"eth0", "v*"}, XDP: true, Source: address("fc00::2"), Reduced: true, Limits: limits,
		DSCPClass: [64]uint8{1: 5, 46: 5}, TCClass: [8]uint8{7: 5},
		Labels: []dataplane.LabelRoute{{Label: 16001, Via: []dataplane.LabelHop{
			{Gateway: address("10.0.0.1"), Out: 16001}, {Gateway: address("fe80::1"), Interface: "eth1", Out: 3}, {Gateway: address("10.0.0.2")},
		}}},
	})
	expect(t, []any{*config.HashSeed, config.CleanupOnStop, config.SweepAfter}, []any{uint32(0), true, 5 * time.Second})
	ten, any6, one := netip.MustParsePrefix("10.0.0.0/8"), address("::"), []policy.Color{{Color: 1}}
	expect(t, config.Steering, []policy.Steering{
		{Destination: policy.Destination{Prefix: ten}, Origin: 30, Endpoint: address("0.0.0.0"), Colors: []policy.Color{{Color: 1, Fallback: 2}, {Color: 2, Fallback: 2}}},
		{Destination: policy.Destination{Prefix: ten, Table: 7}, Origin: 30, Endpoint: any6, Colors: one},
		{Destination: policy.Destination{Prefix: netip.MustParsePrefix("fc00::9/128"), VRF: "blue"}, Origin: 30, Endpoint: any6, Colors: one},
	})
	expect(t, config.ListSettings, map[policy.ListSelector]policy.ListSetting{
		{Policy: policy.Key{Color: 1, Endpoint: any6}, Path: "bgp/7", ID: 2}: {Drained: true, Weight: 5, NoProbe: true, ReverseSegments: segments("16000")},
	})
}

func TestPeers(t *testing.T) {
	config := parse(t, headend+`
multipath: {max_paths: 4, backup: reject, weights: false, composite: false}
pcep: {speaker_id: r1, max_labels: 5, max_sids: 6, redelegation_timeout: 7, state_timeout: forever, request_timeout: 8s, max_initiated: 9, max_initiate_rate: 10}
pces:
  - {address: "::ffff:192.0.2.9", port: 1, name: a, source_address: 192.0.2.1, source_port: 2, precedence: 3, keepalive: 100, reconnect_max: 20ms,
     multipath: false, dialect: Multipath_Draft, encoding: cisco, initiate: false, srv6: false,
     sync_avoidance: true, triggered_resync: true, triggered_initial_sync: true, default_color: 4}
bgp:
  asn: AS1.10
  listen_port: 1179
  restart_time: 1m
  stale_time: 2
  sids: [{node: 192.0.2.2, interface: 7, algorithm: 128, sid: 16002}]
  neighbors:
    - {address: 192.0.2.9, asn: 64500, steering: true}
    - {address: "fc00::9", asn: "64501", port: 3, local_address: "fc00::1", passive: on, hold_time: 9, connect_retry: 100ms,
       graceful_restart: off, ignore_unknown_sub_tlvs: true, max_policies: 5, steering: {max_prefixes: 6, table: 7}}
`)
	expect(t, config.PCC, pcc.Config{
		Addresses: config.Addresses, SpeakerID: "r1", MaxLabels: 5, MaxSIDs: 6, MaxInitiated: 9, MaxInitiateRate: 10,
		Multipath:           pcc.Multipath{MaxPaths: 4, OppositeDirection: true, ForwardClass: true, RejectBackups: true},
		RedelegationTimeout: 7 * time.Second, StateTimeout: pcc.Forever, RequestTimeout: 8 * time.Second,
		PCEs: []pcc.PCE{{
			Name: "a", Address: netip.MustParseAddrPort("192.0.2.9:1"), Source: netip.MustParseAddrPort("192.0.2.1:2"), Precedence: 3,
			Keepalive: 100 * time.Second, DeadTimer: 255 * time.Second, ReconnectMin: 20 * time.Millisecond, ReconnectMax: 20 * time.Millisecond,
			Dialect: pcc.DialectDraft, Encoding: pcc.EncodingCisco, SyncAvoidance: true, TriggeredResync: true, TriggeredInitialSync: true, DefaultColor: 4,
		}},
	})
	expect(t, config.BGP, bgp.Config{
		ASN: 65546, RouterID: address("192.0.2.1"), ListenPort: 1179, RestartTime: time.Minute, StaleTime: 2 * time.Second,
		SIDs: []bgp.SIDEntry{{Node: address("192.0.2.2"), Interface: 7, Algorithm: 128, SID: policy.Label(16002)}},
		Neighbors: []bgp.Neighbor{{Address: address("192.0.2.9"), ASN: 64500, Steering: bgp.Steering{Enabled: true}}, {
			Address: address("fc00::9"), ASN: 64501, Port: 3, LocalAddress: address("fc00::1"), Passive: true,
			HoldTime: 9 * time.Second, ConnectRetry: 100 * time.Millisecond, NoGracefulRestart: true, IgnoreUnknownSubTLVs: true,
			MaxPolicies: 5, Steering: bgp.Steering{Enabled: true, MaxPrefixes: 6, Table: 7},
		}},
	})
	expect(t, config.Dataplane.Protected, []netip.Addr{address("192.0.2.9"), address("fc00::9")})
}

func TestDaemon(t *testing.T) {
	config := must(Parse("/etc/pccd/pccd.yaml", []byte(headend+`
control_socket: run/s
control_group: 42
state_dir: /srv/pccd
log: {level: WARNING, format: JSON, trace: true}
metrics: {listen: ":9189", per_policy: false, per_list: false}`)))
	expect(t, []string{config.ControlSocket, config.ControlGroup, config.StateDir}, []string{"/etc/pccd/run/s", "42", "/srv/pccd"})
	expect(t, config.Log, Log{Level: "warn", Format: "json", Trace: true})
	expect(t, config.Metrics, Metrics{Listen: ":9189"})
}
