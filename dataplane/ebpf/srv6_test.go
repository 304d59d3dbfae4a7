package ebpf

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

func unhex(text string) []byte {
	raw, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return raw
}

// sids gives a list whose later SIDs have no zero byte.
func sids(count int) []string {
	list := []string{"fc00:a::1"}
	for i := 1; i < count; i++ {
		list = append(list, fmt.Sprintf("fc01:203:405:607:809:a0b:c0d:e%02x", i))
	}
	return list
}

// The SRH's first 8 bytes, less the next header, by RFC 8754 section 2 and RFC 8986 section 5.2.
var srhCases = []struct {
	sids    int
	reduced bool
	srh     string
}{
	{1, false, "02 04 00 00 00 0000"},
	{2, false, "04 04 01 01 00 0000"},
	{3, false, "06 04 02 02 00 0000"},
	{13, false, "1a 04 0c 0c 00 0000"},
	{1, true, ""},
	{2, true, "02 04 01 00 00 0000"},
	{3, true, "04 04 02 01 00 0000"},
	{14, true, "1a 04 0d 0c 00 0000"},
}

func srv6Frame(flow lab.Flow, label uint32, list []string, reduced bool, srhStart string) []byte {
	next := byte(lab.ProtocolIPv6)
	if flow.Destination.Is4() {
		next = lab.ProtocolIPv4
	}
	var payload []byte
	if srhStart != "" {
		payload, next = append([]byte{next}, unhex(srhStart)...), lab.ProtocolRouting
		for i, sid := range slices.Backward(list) {
			if i > 0 || !reduced {
				payload = append(payload, netip.MustParseAddr(sid).AsSlice()...)
			}
		}
	}
	payload = append(payload, forwarded(flow)...)
	frame := binary.BigEndian.AppendUint32(unhex("020000000a01 02000000010a 86dd"), 6<<28|uint32(flow.DSCP)<<22|label)
	frame = append(binary.BigEndian.AppendUint16(frame, uint16(len(payload))), next, 64)
	return slices.Concat(frame, unhex("fc001111222233334444555566667777 fc00000a000000000000000000000001"), payload)
}

func TestSRv6(t *testing.T) {
	t.Parallel()
	eachHook(t, func(_ *testing.T, r *rig) {
		r.checkSRv6Bytes()
		r.checkSplitAndClasses()
		r.checkWhatEntersThePolicy()
		r.checkHashing()
		r.checkMalformedPackets()
		r.checkBindingSID()
		r.checkDrops()
		r.checkOffloads()
		r.checkEqualCostPaths()
		if r.usesDevice() {
			r.checkPinnedHops()
		}
	}, viaDevice, viaTunnel, viaXDP)
}

func (r *rig) checkSRv6Bytes() {
	config := r.config
	for _, c := range srhCases {
		config.Reduced = c.reduced
		must(r.t, r.Reconfigure(config))
		r.set(member(1, 1, sids(c.sids)...))
		for _, flow := range families {
			flow.DSCP = 45
			frame := flow.Frame(tag)
			if flow.Destination.Is4() {
				frame = append(frame, 0, 0, 0, 0, 0, 0) // Ethernet's padding
			}
			before := r.Events()["xdp_redirected"]
			want := srv6Frame(flow, r.choose(flow).FlowLabel, sids(c.sids), c.reduced, c.srh)
			wantBytes(r.t, fmt.Sprintf("%+v to %v", c, flow.Destination), r.send(frame).Frame, want)
			if r.hook == viaXDP && c.sids <= 3 && r.Events()["xdp_redirected"] != before+1 {
				r.t.Errorf("%+v did not take the fast path: %v", c, r.Events())
			}
		}
	}
	config.Reduced = false
	must(r.t, r.Reconfigure(config))
	r.RemovePolicy(testKey)
}

func (r *rig) checkSplitAndClasses() {
	r.set(member(1, 3, "fc00:a::1"), member(2, 1, "fc00:b::1"), member(3, 1, "fc00:a::1", "fc00:e::5").inClass(5))
	paths := map[uint64]string{1: "a fc00:a::1", 2: "b fc00:b::1", 3: "a fc00:a::1,fc00:e::5"}
	packets, sizes, labels := map[uint64]uint64{}, map[uint64]uint64{}, map[uint32]bool{}
	for i, flow := range lab.BothFamilies(300) {
		flow.DSCP = []uint8{0, 10, 46}[i%3]
		choice, got := r.choose(flow), r.send(flow.Frame(tag))
		if got.Path() != paths[uint64(choice.List)] || (choice.List == 3) != (flow.DSCP == 46) || got.Outer.FlowLabel != choice.FlowLabel {
			r.t.Fatalf("%+v took %q, and %+v was foretold", flow, got.Path(), choice)
		}
		packets[uint64(choice.List)]++
		sizes[uint64(choice.List)] += uint64(len(got.Inner))
		labels[choice.FlowLabel] = true
	}
	counters := r.Counters(testKey)
	for key, got := range counters.Members {
		if got.Packets == 0 || got.Packets != packets[uint64(key)] || got.Bytes != sizes[uint64(key)] {
			r.t.Errorf("list %d counted %+v of %d packets and %d bytes", key, got, packets[uint64(key)], sizes[uint64(key)])
		}
	}
	r.set(member(2, 1, "fc00:b::1"))
	after := r.Counters(testKey)
	if after.Classes != counters.Classes || after.Classes[0].Packets != 200 || after.Classes[5].Packets != 100 ||
		after.Members[2].Count != counters.Members[2].Count {
		r.t.Errorf("an update changed the counters from %+v to %+v", counters, after)
	}
	if len(labels) < 295 {
		r.t.Errorf("300 flows got %d flow labels", len(labels))
	}

	r.set(member(3, 1, "fc00:a::1").inClass(5))
	if !r.usesDevice() {
		wantBytes(r.t, "an empty class 0", r.send(flow4.Frame(tag)).Frame[14:], forwarded(flow4))
	}
	r.node.IP("rule add fwmark 0x70 table 112", "route add default via 10.0.10.2 table 112", "route add default via fd00:a::2 table 112")
	r.node.IPWith([]string{"-6"}, "rule add fwmark 0x70 table 112")
	r.steer(Route{Kind: Tunnel, ClassMark: classMark}, steered...)
	for _, hooked := range []bool{false, true} {
		r.Attach(nil)
		if hooked {
			r.attach()
		}
		for _, flow := range families {
			got := r.send(flow.Frame(tag))
			wantBytes(r.t, "an empty class 0, by its mark", got.Frame, slices.Concat(unhex(toA), flow.Frame(tag)[12:14], forwarded(flow)))
		}
	}
	r.steer(Route{Kind: Tunnel}, steered...)
}

func (r *rig) checkWhatEntersThePolicy() {
	r.set(member(1, 1, "fc00:a::1").inSlot(0, 1, 1))
	before := r.carried()
	r.node.IP("route add 2001:db8:e:1::/64 via fd00:b::2", "route add 198.18.1.0/24 via 10.0.11.2",
		"address add 2001:db8:e:2::1/128 dev lo", "address add 198.18.2.1/32 dev lo")
	for i, flow := range families {
		flow.Destination = netip.MustParseAddr([]string{"2001:db8:e:1::1", "198.18.1.1"}[i])
		wantBytes(r.t, "a more specific route", r.send(flow.Frame(tag)).Frame[14:], forwarded(flow))

		flow.Destination = netip.MustParseAddr([]string{"2001:db8:e:2::1", "198.18.2.1"}[i])
		if got := r.send(flow.Frame(tag)); got.Link != "in" {
			r.t.Errorf("a packet for a local address left by %s", got.Link)
		}
		flow = families[i]
		flow.TTL = 1
		if got := r.send(flow.Frame(tag)); got.Link != "in" {
			r.t.Errorf("a packet with TTL 1 left by %s", got.Link)
		}
		flow.TTL, flow.VLAN = 0, 77
		r.wantDropped(flow.Frame(tag), "")
		elsewhere := families[i].Frame(tag)
		elsewhere[5]++
		r.wantDropped(elsewhere, "")
	}
	if r.carried() != before {
		r.t.Errorf("counted %+v, though nothing has entered since %+v", r.carried(), before)
	}
}

// Flow labels stand for the hash.
func (r *rig) checkHashing() {
	r.set(member(1, 1, "fc00:a::1"))
	label := func(frame []byte) uint32 { return r.send(frame).Outer.FlowLabel }
	same := func(what string, a, b []byte) {
		if label(a) != label(b) {
			r.t.Errorf("%s changed the hash", what)
		}
	}
	for _, flow := range families {
		other, udp := flow, flow.UDP(bytes.Repeat(tag, 4))
		other.VLAN, other.FlowLabel, other.TTL, other.ID, other.Size = 0xa000, 5, 9, 3, 300
		same("a priority tag, flow label, TTL or size", flow.Frame(tag), other.Frame(tag))
		same("a fragment's offset", flow.Ethernet(flow.Fragment(0, true, udp[:24])), flow.Ethernet(flow.Fragment(24, false, udp[24:])))
		echo := func(sequence byte) []byte {
			protocol := map[bool]uint8{true: lab.ProtocolICMP, false: lab.ProtocolICMPv6}[flow.Destination.Is4()]
			return flow.Ethernet(flow.IP(protocol, []byte{8, 0, sequence, sequence, 0, 1, 0, sequence}))
		}
		same("an ICMP sequence number", echo(1), echo(2))
		same("a tunnel", flow6.Frame(tag), flow.Ethernet(flow.IP(lab.ProtocolIPv6, flow6.IP(lab.ProtocolUDP, flow6.UDP(tag)))))
	}
	padding := func(next byte) []byte { return []byte{next, 0, 1, 4, 0, 0, 0, 0} }
	same("extension headers", flow6.Frame(tag),
		flow6.Ethernet(flow6.IP(0, slices.Concat(padding(lab.ProtocolOptions), padding(lab.ProtocolUDP), flow6.UDP(tag)))))

	options := flow4.IP(lab.ProtocolUDP, append([]byte{1, 1, 1, 1}, flow4.UDP(tag)...))
	options[0], options[10], options[11] = 0x46, 0, 0
	binary.BigEndian.PutUint16(options[10:], lab.Checksum(options[:24]))
	same("IPv4 options", flow4.Frame(tag), flow4.Ethernet(options))
}

func (r *rig) checkMalformedPackets() {
	before := r.carried()
	for _, flow := range families {
		whole := flow.Frame(tag)
		for size := 15; size < len(whole); size += 3 {
			r.wantDropped(whole[:size], "")
		}
		whole[14] ^= 0x10
		r.wantDropped(whole, "")
	}
	damaged := flow4.Frame(tag)
	damaged[24]++
	r.wantDropped(damaged, "")
	for i, source := range []string{"ff02::1", "224.0.0.5", "::1", "127.0.0.1"} {
		flow := families[i%2]
		flow.Source = netip.MustParseAddr(source)
		r.wantDropped(flow.Frame(tag), "")
	}
	if r.carried() != before {
		r.t.Errorf("malformed packets took the counters from %+v to %+v", before, r.carried())
	}
	// A router has no business with these, and forwards them.
	for _, packet := range [][]byte{flow6.IP(lab.ProtocolTCP, []byte{1}), flow6.IP(lab.ProtocolOptions, []byte{60, 200, 0, 0, 0, 0, 0, 0})} {
		got := r.send(flow6.Ethernet(packet))
		packet[7]--
		wantBytes(r.t, "a truncated payload", got.Inner, packet)
	}
}

func (r *rig) checkBindingSID() {
	bound := lab.Flow{Source: lab.Source6, Destination: netip.MustParseAddr("fc00:b1::1")}
	r.steer(Route{Kind: TunnelBinding}, netip.PrefixFrom(bound.Destination, 128))
	r.set(member(1, 1, "fc00:a::1"), member(2, 1, "fc00:b::1").inClass(5))
	srh := func(left byte) []byte {
		return slices.Concat([]byte{lab.ProtocolIPv4, 4, 4, left, 1, 0, 0, 0},
			unhex("fc010203040506070809 0a0b0c0d0e0f"), bound.Destination.AsSlice(), forwarded(flow4))
	}
	for dscp, path := range map[uint8]string{0: "a fc00:a::1", 46: "b fc00:b::1"} {
		bound.DSCP = dscp
		next := bound
		next.Destination, next.TTL = netip.MustParseAddr("fc01:203:405:607:809:a0b:c0d:e0f"), 63
		got := r.send(bound.Ethernet(bound.IP(lab.ProtocolRouting, srh(1))))
		wantBytes(r.t, "End.B6.Encaps", got.Inner, next.IP(lab.ProtocolRouting, srh(0)))
		if got.Path() != path {
			r.t.Errorf("DSCP %d took %q", dscp, got.Path())
		}
	}
	r.wantDropped(bound.Ethernet(bound.IP(lab.ProtocolRouting, srh(0))), "drop_binding_refused")
	r.wantDropped(bound.Ethernet(bound.IP(lab.ProtocolRouting, srh(3))), "drop_binding_refused")
	r.wantDropped(bound.Frame(tag), "drop_binding_refused")
}

func (r *rig) checkDrops() {
	must(r.t, r.SetPolicy(Policy{Key: testKey, Drop: true}))
	r.wantDropped(flow4.Frame(tag), "drop_upon_invalid")
	r.RemovePolicy(testKey)
	r.wantDropped(flow6.Frame(tag), "drop_no_policy")
	r.set(member(1, 1, sids(map[bool]int{false: 14, true: 65}[r.usesDevice()])...))
	r.wantDropped(flow6.Frame(tag), "drop_list_too_long")
	r.set(member(1, 1, "2001:db8:e::99"))
	must(r.t, r.SetHops(segments("2001:db8:e::99")[0], []Hop{{Interface: linkA}}))
	r.wantDropped(flow6.Frame(tag), "drop_loop")
	r.set(member(1, 1, "fc00:a::1"))
	hole := Destination{unix.RT_TABLE_MAIN, netip.PrefixFrom(flow6.Destination, 100)}
	must(r.t, errors.Join(r.Steer([]Route{{Destination: hole, Kind: Foreign}})...))
	if got := r.send(flow6.Frame(tag)).Path(); got != "a fc00:a::1" {
		r.t.Errorf("under a foreign route that has gone, a packet took %q", got)
	}
	must(r.t, r.Unsteer([]Destination{hole}))

	// Another table steers the prefix too, but no rule leads there.
	other := policy.Key{Color: 7, Endpoint: lab.Headend4}
	must(r.t, errors.Join(append(r.Steer([]Route{{Destination: Destination{100, steered[0]}, Kind: Group, Policy: other}}),
		r.SetPolicy(Policy{Key: other, Drop: true}))...))
	r.Attach([]Interface{{Index: linkIn, Ingress: true, Tables: []uint32{100, unix.RT_TABLE_MAIN}}})
	if got := r.send(flow6.Frame(tag)).Path(); got != "a fc00:a::1" {
		r.t.Errorf("beside another table's policy, a packet took %q", got)
	}
	r.attach()

	r.set(member(1, 1, "16999"))
	r.wantDropped(flow6.Frame(tag), "drop_no_neighbor")
}

// unfinished leaves a frame's checksum to the device, as a local sender does.
func unfinished(flow lab.Flow, protocol uint8, transport []byte, field int) (offload, []byte) {
	transport = bytes.Clone(transport)
	binary.BigEndian.PutUint16(transport[field:], ^lab.Checksum(flow.PseudoHeader(protocol, len(transport))))
	frame := flow.Ethernet(flow.IP(protocol, transport))
	return offload{NeedsChecksum: 1, ChecksumStart: uint16(len(frame) - len(transport)), ChecksumOffset: uint16(field)}, frame
}

// aggregate is TCP data that stands for several segments.
func aggregate(flow lab.Flow, count, segmentSize int) (offload, []byte) {
	tcp := append(unhex("04d2 2328 00000001 00000001 5010 ffff 0000 0000"), make([]byte, count*segmentSize)...)
	left, frame := unfinished(flow, lab.ProtocolTCP, tcp, 16)
	left.GSOType = map[bool]uint8{true: 1, false: 4}[flow.Destination.Is4()]
	left.SegmentSize, left.HeaderLen = uint16(segmentSize), left.ChecksumStart+20
	return left, frame
}

func (r *rig) checkOffloads() {
	r.set(member(1, 1, "fc00:a::1"))
	for _, flow := range families {
		if r.hook != viaXDP {
			before := r.carried()
			left, frame := aggregate(flow, 5, 1000)
			r.write(left, frame)
			r.settle()
			headers := uint64(left.HeaderLen - 14)
			if got := r.carried(); got.Packets-before.Packets != 5 || got.Bytes-before.Bytes != 5*(headers+1000) {
				r.t.Errorf("five segments took the counters from %+v to %+v", before, got)
			}
			const udpSegments = 5
			flow.Size = 3000
			left, frame = unfinished(flow, lab.ProtocolUDP, flow.UDP(tag), 6)
			left.GSOType, left.SegmentSize, left.HeaderLen = udpSegments, 1000, left.ChecksumStart+8
			// Packet sockets take such aggregates since Linux 6.2.
			if _, recent, _ := hook.TCXEgress(linkIn); recent {
				r.write(left, frame)
				sent, dropped := r.settle(), r.Events()["drop_aggregate_not_tcp"]
				if r.usesDevice() != (len(sent) == 3) || r.usesDevice() != (dropped == 0) {
					r.t.Errorf("a UDP aggregate led to %d frames: %v", len(sent), r.Events())
				}
			}
			continue
		}
		// Generic XDP keeps the marker that the checksum is unfinished.
		if r.links.values[linkKeyIn].GenericXdp != 0 {
			if _, recent, _ := hook.TCXEgress(linkIn); recent {
				r.t.Error("XDP is not in the driver, though this kernel tells what a veth can do")
			}
			continue
		}
		for _, flow.Size = range []int{0, 169, 1301} {
			r.write(unfinished(flow, lab.ProtocolUDP, flow.UDP(tag), 6))
			wantBytes(r.t, "an unfinished checksum", r.read().Inner, forwarded(flow))
		}
	}
}

func (r *rig) checkEqualCostPaths() {
	egress := !r.usesDevice()
	r.Attach([]Interface{
		{Index: linkIn, Ingress: true}, {Index: linkA, Underlay: true, Egress: egress}, {Index: linkB, Underlay: true, Egress: egress},
	})
	must(r.t, r.SetHops(segments("fc00:c::1")[0], []Hop{{Interface: linkA}, {Interface: linkB}}))
	if r.hook != viaGroup {
		r.set(member(1, 1, "fc00:c::1"))
	}
	for _, hashPolicy := range []string{"0", "1"} {
		r.node.SetSysctl("net/ipv6/fib_multipath_hash_policy", hashPolicy)
		links := map[string]int{}
		for _, flow := range lab.BothFamilies(100) {
			first, second := r.send(flow.Frame(tag)), r.send(flow.Frame(tag))
			wantBytes(r.t, "a flow's second packet", second.Frame, first.Frame)
			wantBytes(r.t, "the neighbor", first.Frame[:6], unhex("020000000"+first.Link+"01"))
			links[first.Link]++
		}
		if links["a"] < 20 || links["b"] < 20 {
			r.t.Errorf("hash policy %s spread 100 flows as %v", hashPolicy, links)
		}
	}
}

func (r *rig) checkPinnedHops() {
	wantLink := func(what, link string) {
		r.t.Helper()
		for _, flow := range families {
			if got := r.send(flow.Frame(tag)); got.Path() != link+" fc00:a::1" || !bytes.HasPrefix(got.Frame, unhex("020000000"+link+"01")) {
				r.t.Errorf("%s: a packet took %q as %x", what, got.Path(), got.Frame)
			}
		}
	}
	first, adjacency := segments("fc00:a::1")[0], segments("fc00:0:e001::")[0]
	overB := hopBy(linkB)
	overB.Pinned = true
	r.set(member(1, 1, "fc00:a::1"))
	must(r.t, r.SetHops(first, []Hop{overB}))
	wantLink("a pinned first SID", "b")
	must(r.t, r.SetHops(first, []Hop{{Interface: linkA}}))
	wantLink("a first SID that is no longer pinned", "a")

	via := member(1, 1, "fc00:a::1")
	via.Via = adjacency
	r.set(via)
	r.wantDropped(flow6.Frame(tag), "drop_no_neighbor")
	must(r.t, r.SetHops(adjacency, []Hop{overB}))
	wantLink("an adjacency", "b")
}
