package bench

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/test/lab"
)

// docs/performance.md gives the method. Run it with -bench BGP -benchtime 1x.

var bgpEndpoint = netip.MustParseAddr("fc00:e::1")

// bgpSized appends a value after its length in two bytes.
func bgpSized(b []byte, parts ...[]byte) []byte {
	value := slices.Concat(parts...)
	return append(binary.BigEndian.AppendUint16(b, uint16(len(value))), value...)
}

func bgpUpdate(routes []wire.NLRI, attributes ...[]byte) []byte {
	family := routes[0].Family
	reach := slices.Concat([]byte{0, byte(family.AFI), family.SAFI, 16}, bgpEndpoint.AsSlice(), []byte{0})
	for _, nlri := range routes {
		reach = nlri.Append(reach)
	}
	originAndPath := []byte{0x40, 1, 1, 0, 0x40, 2, 0}
	return wire.Frame(wire.TypeUpdate, bgpSized([]byte{0, 0}, bgpSized([]byte{0x90, 14}, reach), originAndPath, slices.Concat(attributes...)))
}

// bgpPolicies have four lists each, with IDs and weights.
func bgpPolicies(count int) (messages []byte) {
	var lists []byte
	for id := range byte(4) {
		list := []byte{0, 9, 6, 0, 0, 0, 0, 0, id + 1, 19, 6, 0, 0, 0, 0, 0, id + 1}
		for _, sid := range lab.EBPF.Via([]string{"a", "b"}[id%2], int(id+1)).Segments {
			list = append(append(list, 13, 18, 0, 0), netip.MustParseAddr(sid).AsSlice()...)
		}
		lists = bgpSized(append(lists, 128), list)
	}
	noAdvertise, tunnel := []byte{0xc0, 8, 4, 0xff, 0xff, 0xff, 2}, bgpSized([]byte{0xd0, 23}, bgpSized([]byte{0, 15}, lists))
	for color := range uint32(count) {
		nlri := wire.NLRI{Family: wire.IPv6SRPolicy, Color: color + 1, Address: bgpEndpoint}
		messages = append(messages, bgpUpdate([]wire.NLRI{nlri}, noAdvertise, tunnel)...)
	}
	return messages
}

// bgpRoutes gives each color five prefixes of each family.
func bgpRoutes(colors int) (messages []byte) {
	for color := range uint32(colors) {
		var four, six []wire.NLRI
		for i := 5 * color; i < 5*color+5; i++ {
			high, low := byte(i>>8), byte(i)
			four = append(four, wire.NLRI{Family: wire.IPv4Unicast, Address: netip.AddrFrom4([4]byte{11, high, low}), Bits: 24})
			six = append(six, wire.NLRI{Family: wire.IPv6Unicast, Address: netip.AddrFrom16([16]byte{0xfd, 0, high, low}), Bits: 48})
		}
		community := binary.BigEndian.AppendUint32([]byte{0xc0, 16, 8, 3, 11, 0, 0}, color+1)
		messages = append(append(messages, bgpUpdate(four, community)...), bgpUpdate(six, community)...)
	}
	return messages
}

// bgpLoad times a fresh daemon as it takes so many policies, then ten times as
// many colored routes, and then loses them all.
func bgpLoad(b *testing.B, mode lab.Mode, policies int) (phases [3]time.Duration) {
	l := lab.New(b)
	d := l.StartDaemon(mode, "bgp: {asn: 64500, neighbors: [{address: 192.0.2.14, asn: 64500, passive: true, steering: true}]}")
	defer d.Stop()
	open := []byte{4, 0xfb, 0xf4, 0, 180, 192, 0, 2, 14, 32, 2, 30, 65, 4, 0, 0, 0xfb, 0xf4}
	for _, family := range []wire.Family{wire.IPv4SRPolicy, wire.IPv6SRPolicy, wire.IPv4Unicast, wire.IPv6Unicast} {
		open = wire.MultiprotocolCapability(family).Append(open)
	}
	conn := dialBGP(b, l)
	defer conn.Close()
	send := func(messages ...[]byte) func() error {
		all := slices.Concat(messages...)
		return func() error {
			_, err := conn.Write(all)
			return err
		}
	}
	// The daemon answers between turns of its loop, when all that it holds is installed.
	client := control.NewClient(d.Socket)
	timeUntil := func(want int, begin func() error) time.Duration {
		began := time.Now()
		if err := begin(); err != nil {
			b.Fatal(err)
		}
		for ; ; time.Sleep(2 * time.Millisecond) {
			var status []bgp.NeighborStatus
			if err := client.Get(context.Background(), "bgp", nil, &status); err != nil || time.Since(began) > 5*time.Minute {
				b.Fatalf("waiting for %d routes: %v, %+v", want, err, status)
			}
			best := 0
			for _, family := range status[0].Families {
				best += family.Best
			}
			if best == want && status[0].Counters.Sessions > 0 {
				return time.Since(began)
			}
		}
	}
	timeUntil(0, send(wire.Frame(wire.TypeOpen, open), wire.Frame(wire.TypeKeepalive, nil)))
	phases[0] = timeUntil(policies, send(bgpPolicies(policies)))
	phases[1] = timeUntil(11*policies, send(bgpRoutes(policies)))
	if mode != lab.NoForwarding {
		wantRoutesInKernel(b, l, 10*policies)
	}
	phases[2] = timeUntil(0, conn.Close)
	return phases
}

func dialBGP(b *testing.B, l *lab.Lab) (conn net.Conn) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP("192.0.2.14")}, Timeout: lab.Patience}
	l.Tail.Do(func() (err error) {
		conn, err = dialer.Dial("tcp", "192.0.2.1:179")
		return err
	})
	return conn
}

func wantRoutesInKernel(b *testing.B, l *lab.Lab, want int) {
	got := strings.Count(l.Headend.Run("ip", "-o", "-4", "route", "show", "table", "all", "root", "11.0.0.0/8"), "\n") +
		strings.Count(l.Headend.Run("ip", "-o", "-6", "route", "show", "table", "all", "root", "fd00::/16"), "\n")
	if got != want {
		b.Fatalf("the kernel has %d of %d routes", got, want)
	}
}

// A ratio of 1 is linear: a route costs the same among ten times as many.
func BenchmarkBGPLoad(b *testing.B) {
	const few, many = 1000, 10000
	for _, mode := range []lab.Mode{lab.NoForwarding, lab.EBPF} {
		b.Run(mode.Name, func(b *testing.B) {
			small, large := bgpLoad(b, mode, few), bgpLoad(b, mode, many)
			b.ReportMetric(0, "ns/op")
			for i, phase := range []string{"10k-policies", "100k-routes", "peer-loss"} {
				b.ReportMetric(large[i].Seconds()*1000, phase+"-ms")
				b.ReportMetric(large[i].Seconds()/many/(small[i].Seconds()/few), phase+"-ratio")
			}
		})
	}
}
