package resolver

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// seg6local is a route with a behavior. With usid it has "flavors next-csid lblen 32 nflen 16".
func seg6local(prefix string, link int, action uint32, nextHop string, usid bool) rtnl.Route {
	behavior := rtnl.Behavior{Action: action}
	if nextHop != "" {
		behavior.NextHop = netip.MustParseAddr(nextHop)
	}
	if usid {
		behavior.BlockBits = 32
		behavior.CSIDBits = 16
	}
	return route(prefix, 20, rtnl.Hop{Link: link, Weight: 1, Encap: behavior.Encap()})
}

func describeLocal(r Resolution) string {
	if err := r.unreachable(); err != nil {
		return err.Error()
	}
	text := fmt.Sprintf("local %v, rest %q", r.IsLocal, r.Local.Rest)
	for _, hop := range r.Hops {
		text += fmt.Sprintf(", %v on %d", hop.Gateway, hop.Link)
	}
	return text
}

func TestLocalSIDs(t *testing.T) {
	const end, endX, endDT6 = nl.SEG6_LOCAL_ACTION_END, nl.SEG6_LOCAL_ACTION_END_X, nl.SEG6_LOCAL_ACTION_END_DT6
	address := route("fc00::1/128", 0, rtnl.Hop{Link: loopback})
	address.Table = unix.RT_TABLE_LOCAL
	address.Type = unix.RTN_LOCAL
	r := newRig(address, route("fd00:2::/64", 1, rtnl.Hop{Link: linkB}),
		seg6local("fc00:1::/64", loopback, end, "", false),
		seg6local("fc00:2::/64", linkA, endX, "fe80::a", false),
		seg6local("fc00:3::/64", linkA, endX, "fd00:2::2", false),
		seg6local("fc00:4::/64", linkA, endX, "fd00:9::2", false),
		seg6local("fc00:5::/64", linkDown, endX, "fe80::d", false),
		seg6local("fcbb:bb00:1::/48", linkA, end, "", true),
		seg6local("fcbb:bb00:e001::/48", linkA, endX, "fe80::a", true),
		seg6local("fcbb:bb00:1:e002::/64", linkB, endX, "fe80::b", true),
		seg6local("fcbb:bb00:1:e003::/64", linkB, endX, "fe80::b", false),
		seg6local("fcbb:bb00:1:fe00::/64", linkA, endDT6, "", false),
		rtnl.Route{RouteKey: rtnl.RouteKey{Label: 100}, Type: unix.RTN_UNICAST, Hops: []rtnl.Hop{{Link: loopback}}},
		rtnl.Route{RouteKey: rtnl.RouteKey{Label: 101}, Type: unix.RTN_UNICAST, Hops: []rtnl.Hop{{Link: loopback, Labels: []uint32{7777}}}},
	)
	for text, want := range map[string]string{
		"fc00::1":   `local true, rest ""`,
		"fc00:1::7": `local true, rest ""`,
		"fc00:2::7": `local true, rest "", fe80::a on 2`,
		"fc00:3::":  `local true, rest "", fd00:2::2 on 3`,
		"fc00:4::":  "no route to fd00:9::2, the next hop of fc00:4::",
		"fc00:5::":  "interface down towards fc00:5:: is down",

		"fcbb:bb00:1::":             `local true, rest ""`,
		"fcbb:bb00:1:2:3:4:5:6":     `local true, rest "fcbb:bb00:2:3:4:5:6:0"`,
		"fcbb:bb00:e001:e:fe00::":   `local true, rest "fcbb:bb00:e:fe00::", fe80::a on 2`,
		"fcbb:bb00:1:e002::":        `local true, rest "", fe80::b on 3`,
		"fcbb:bb00:1:e002:e:fe00::": `local true, rest "fcbb:bb00:e:fe00::", fe80::b on 3`,
		"fcbb:bb00:1:e003:e:fe00::": `local true, rest "fcbb:bb00:e:fe00::", fe80::b on 3`,
		"fcbb:bb00:1:fe00::":        "fcbb:bb00:1:fe00:: is a SID of this headend that is neither End nor End.X",

		"100": `local true, rest ""`,
		"101": "101 ends at this headend",
	} {
		segment, _ := policy.ParseSegment(text)
		if got := describeLocal(r.Lookup(segment)); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestAdjacencyIsPinnedAndFollowsItsNextHop(t *testing.T) {
	r := newRig(route("::/0", 1, viaA), route("fd00:2::/64", 1, rtnl.Hop{Link: linkB}))
	r.Start(r, r, nil)
	if err := r.Track(sid); err != nil {
		t.Fatal(err)
	}
	r.add(seg6local("fc00:a::1/128", linkA, nl.SEG6_LOCAL_ACTION_END_X, "fd00:2::2", false))
	r.Resolve()
	err, told := r.TakeReachable()[sid]
	if hops := r.hops[sid]; !told || err != nil || len(hops) != 1 || hops[0].Interface != linkB || !hops[0].Pinned {
		t.Errorf("as an adjacency: told %v, %v, hops %+v", told, err, hops)
	}
	r.add(route("fd00:2::2/128", 1))
	r.Resolve()
	if r.TakeReachable()[sid] == nil {
		t.Error("it outlived the route to its next hop")
	}
}
