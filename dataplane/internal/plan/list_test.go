package plan

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// RFC 3032 section 2.1: at the bottom of a stack, 0 means IPv4 and 2 means IPv6.
func TestExplicitNullNamesThePayload(t *testing.T) {
	for _, c := range []struct {
		swapped, later       []uint32
		enlp                 policy.ENLP
		ipv4, ipv6, labelled []uint32
	}{
		{swapped: []uint32{2}, ipv4: []uint32{0}, ipv6: []uint32{2}},
		{swapped: []uint32{0}, ipv4: []uint32{0}, ipv6: []uint32{2}},
		{swapped: []uint32{2}, enlp: policy.ENLPBoth, ipv4: []uint32{0}, ipv6: []uint32{2}},
		{later: []uint32{900, 2, 3}, enlp: policy.ENLPNone, ipv4: []uint32{900, 0}, ipv6: []uint32{900, 2}, labelled: []uint32{900}},
		{swapped: []uint32{2}, later: []uint32{900}, enlp: policy.ENLPNone, ipv4: []uint32{2, 900}, ipv6: []uint32{2, 900}, labelled: []uint32{2, 900}},
	} {
		hop := rtnl.Hop{Gateway: netip.MustParseAddr("fe80::1"), Labels: c.swapped}
		l := List{hops: []rtnl.Hop{hop}}
		l.ENLP = c.enlp
		for _, label := range slices.Concat([]uint32{100}, c.later) {
			l.Segments = append(l.Segments, policy.Label(label))
		}
		if err := l.measure(resolver.Resolution{MTU: 1500, MTU6: 1400}, netip.MustParseAddr("192.0.2.5"), false); err != nil {
			t.Fatal(err)
		}
		for family, want := range map[uint8][]uint32{unix.AF_INET: c.ipv4, unix.AF_INET6: c.ipv6, unix.AF_MPLS: c.labelled} {
			if got := l.stack(hop, family); !slices.Equal(got, want) {
				t.Errorf("%+v: family %d gets %v, want %v", c, family, got, want)
			}
		}
		if l.IPv4.MTU != 1500-4*len(c.ipv4) || l.IPv6.MTU != 1400-4*len(c.ipv6) {
			t.Errorf("%+v: the MTUs are %d and %d", c, l.IPv4.MTU, l.IPv6.MTU)
		}
	}
}
