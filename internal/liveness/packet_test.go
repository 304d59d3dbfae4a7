package liveness

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/policy"
)

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return data
}

// The bytes follow the figures of RFC 8200, 8754, 3032, 791 and 768.
func TestProbeBytes(t *testing.T) {
	const (
		headend = "fc000000000000000000000000000001"
		a       = "fc00000a000000000000000000000001"
		b       = "fc00000b000000000000000000000001"
		tail    = "fc00000e000000000000000000000001"
		echo6   = "6c054321 000c 11 ff" + headend + headend + "c123 c123 000c e7ed deadbeef"
		echo4   = "45c0 0020 0000 4000 ff 11 f709 c0000201 c0000201 c123 c123 000c 5bee deadbeef"
	)
	srv6, labels := sids("fc00:a::1", "fc00:e::1"), sids("16001", "16009")
	for _, test := range []struct {
		name             string
		forward, reverse []policy.Segment
		mode             Mode
		reduced, ipv4    bool
		out              []uint32
		etherType        uint16
		want             string
	}{
		{name: "routed", forward: srv6, mode: Routed, etherType: 0x86dd,
			want: "6c054321 005c 2b ff" + headend + a + "29 04 04 01 01 00 0000" + tail + a + echo6},
		{name: "loopback", forward: srv6, reverse: sids("fc00:b::1", "fc00::1"), mode: SBFD, etherType: 0x86dd,
			want: "6c054321 007c 2b ff" + headend + a + "29 08 04 03 03 00 0000" + headend + b + tail + a + echo6},
		{name: "reduced", forward: srv6, mode: Routed, reduced: true, etherType: 0x86dd,
			want: "6c054321 004c 2b ff" + headend + a + "29 02 04 01 00 00 0000" + tail + echo6},
		{name: "reduced to nothing", forward: srv6[1:], mode: Routed, reduced: true, etherType: 0x86dd,
			want: "6c054321 0034 29 ff" + headend + tail + echo6},
		{name: "S-BFD", forward: srv6, mode: SBFD, etherType: 0x86dd,
			want: "6c054321 005c 2b ff" + headend + a + "29 04 04 01 01 00 0000" + tail + a +
				"6c054321 000c 11 ff" + headend + "fc00000e000000000000000000000009 c123 1e68 000c 8a93 deadbeef"},
		{name: "labels swapped", forward: labels, mode: Routed, out: []uint32{17001}, etherType: 0x8847,
			want: "04269cff 03e89dff" + echo6},
		{name: "labels there and back", forward: labels, reverse: sids("16002", "16000"), mode: Routed, ipv4: true, etherType: 0x8847,
			want: "03e89cff 03e82cff 03e80dff" + echo4},
		{name: "the other family's null", forward: labels[:1], mode: Routed, out: []uint32{2}, ipv4: true, etherType: 0x8847, want: "00000dff" + echo4},
		{name: "only label popped", forward: labels[:1], mode: Routed, ipv4: true, etherType: 0x0800, want: echo4},
		{name: "S-BFD under labels", forward: labels, mode: SBFD, ipv4: true, etherType: 0x8847,
			want: "03e89dff 45c0 0020 0000 4000 01 11 380b c0000201 7f000001 c123 1e68 000c 41aa deadbeef"},
		{name: "IPv6 S-BFD under labels", forward: labels, mode: SBFD, etherType: 0x8847,
			want: "03e89dff 6c054321 000c 11 01" + headend + "00000000000000000000ffff7f000001 c123 1e68 000c 07aa deadbeef"},
	} {
		config, probe := testConfig(), testProbe(0x987654321)
		config.WithoutReverse, config.Reduced = test.mode, test.reduced
		probe.Segments, probe.Reverse = test.forward, test.reverse
		if test.ipv4 {
			probe.Path.Policy.Endpoint = address("192.0.2.14")
		}
		plan, _ := newPlan(probe, &config, token{})
		got, etherType := plan.appendProbe(nil, test.out, 0xc123, unhex("deadbeef"))
		if want := unhex(test.want); !bytes.Equal(got, want) || etherType != test.etherType {
			t.Errorf("%s: type %#x\n got %x\nwant %x", test.name, etherType, got, want)
		}
	}
}

func TestPlan(t *testing.T) {
	config, probe := testConfig(), testProbe(1)
	probe.Reverse, probe.Path.Policy.Endpoint = sids("fc00::1"), address("192.0.2.14")
	config.Loopback, config.WithoutReverse = false, SBFD
	if plan, _ := newPlan(probe, &config, token{}); plan.mode != SBFD || plan.reflector != 0xc000020e {
		t.Errorf("with loopback off and an IPv4 endpoint: mode %s, reflector %#x", plan.mode, plan.reflector)
	}
	config.Loopback, probe.Reverse = true, slices.Repeat(probe.Reverse, 126)
	if plan, why := newPlan(probe, &config, token{}); plan.mode != None || !strings.Contains(why, "128 SIDs") {
		t.Errorf("with too many SIDs: mode %s, %q", plan.mode, why)
	}
}

func FuzzReply(f *testing.F) {
	f.Add(unhex("20c00318 0a0b0c0d 01020304 00002710 00000000 00000000"), true)
	f.Add(echo{token{1, 2, 3, 4}, 1, 1}.append(nil), false)
	f.Fuzz(func(t *testing.T, payload []byte, fromReflector bool) {
		config := sbfdConfig()
		plan, _ := newPlan(testProbe(1), &config, token{1, 2, 3, 4})
		s := &session{plan: plan, whole: plan, slot: -1, health: health{state: up, sent: 3}}
		p := &Prober{byDiscriminator: map[uint32]*session{0x01020304: s}, verdicts: map[policy.ListKey]Verdict{}}
		p.recordReply(reply{payload: payload, fromReflector: fromReflector})
		if loss := s.loss(s.interval()); s.received > 1 || s.newest > s.sent || loss < 0 || loss > 1 {
			t.Errorf("one reply gave %+v", s.health)
		}
	})
}
