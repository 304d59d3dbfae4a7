package network

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// keepUp follows the kernel as the dataplane does, reading it afresh only when told to.
func (r *rig) keepUp() {
	if r.Follow().Unannounced {
		fresh, _, err := r.Load()
		r.check(err)
		r.Replace(fresh)
	}
}

var routeDetails = regexp.MustCompile(`\b(dev|src|mtu) \S+`)

// kernelRoute describes the route that the kernel uses for an address.
func kernelRoute(destination string) string {
	answer, err := tryIP("route get fibmatch " + destination)
	if err != nil {
		return "none"
	}
	return strings.Join(routeDetails.FindAllString(answer, -1), " ")
}

func (r *rig) viewRoute(destination string) string {
	routes := r.view.Match(rtnl.MainTable, rtnl.Host(netip.MustParseAddr(destination)))
	if len(routes) == 0 {
		return "none"
	}
	var details []string
	for _, hop := range routes[0].Hops {
		details = append(details, "dev "+r.view.Link(hop.Link).Name)
	}
	if routes[0].Source.IsValid() {
		details = append(details, "src "+routes[0].Source.String())
	}
	if routes[0].MTU != 0 {
		details = append(details, fmt.Sprint("mtu ", routes[0].MTU))
	}
	return strings.Join(details, " ")
}

func (r *rig) run(steps string) {
	r.t.Helper()
	for step := range strings.SplitSeq(steps, "; ") {
		if path, value, isSysctl := strings.Cut(step, "="); isSysctl {
			r.sysctl(path, value)
		} else {
			r.ip(step)
		}
	}
}

func TestViewFollowsWhatTheKernelDoesInSilence(t *testing.T) {
	const (
		v4, v6 = "198.18.0.1", "fc00:a::1"
		route4 = "route add 198.18.0.0/24 via 10.0.1.2 dev a onlink"
		route6 = "route add fc00:a::/32 via fe80::2 dev a"
		quiet  = "ipv6/route/skip_notify_on_dev_down=1; "
		flap   = "link set dev a down; link set dev a up"
		object = "ipv4/nexthop_compat_mode=0; nexthop add id 1 via fe80::2 dev a; nexthop add id 2 group 1; route add fc00:a::/32 nhid 2"
	)
	for _, c := range []struct{ name, destination, setup, event, want string }{
		{"IPv6 link flaps", v6, quiet + route6, flap, "none"},
		{"IPv6 link is deleted", v6, quiet + route6, "link del dev a", "none"},
		{"IPv6 is disabled", v6, quiet + route6, "ipv6/conf/a/disable_ipv6=1", "none"},
		{
			"IPv6 is disabled for a moment", v6, quiet + "address add fe80::1/64 dev a nodad; " + route6,
			"ipv6/conf/a/disable_ipv6=1; ipv6/conf/a/disable_ipv6=0", "none",
		},
		{"MTU is too small for a moment", v6, quiet + route6, "link set dev a mtu 1200; link set dev a mtu 1500", "none"},
		{"MTU of a route follows its link", v6, route6 + " mtu 1450", "link set dev a mtu 1400", "dev a mtu 1400"},
		{"IPv6 source is removed", v6, "address add fd00::1/128 dev a nodad; " + route6 + " src fd00::1", "address del fd00::1/128 dev a", "dev a"},
		{"route expires", v6, "route add fc00::/16 via fe80::2 dev b; " + route6 + " expires 2", "link set dev a up", "dev b"},
		{"nexthop is deleted", v6, object, "nexthop del id 1", "none"},
		{"nexthop loses its carrier", v6, object, "link set dev a-far down", "none"},
		{"IPv4 link flaps", v4, route4, flap, "none"},
		{"last IPv4 address is removed", v4, "address add 10.0.1.1/24 dev a; " + route4, "address del 10.0.1.1/24 dev a", "none"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.run(c.setup)
			r.keepUp()
			if before := r.viewRoute(c.destination); before == c.want {
				t.Fatalf("the route is %q already", before)
			}
			r.run(c.event)
			// The kernel announces an expired route when it collects it, after 30 s.
			deadline := time.Now().Add(15 * time.Second)
			for r.viewRoute(c.destination) != c.want && time.Now().Before(deadline) {
				time.Sleep(10 * time.Millisecond)
				r.keepUp()
			}
			if view, kernel := r.viewRoute(c.destination), kernelRoute(c.destination); view != c.want || kernel != c.want {
				t.Errorf("the view has %q and the kernel %q, want %q", view, kernel, c.want)
			}
		})
	}
}

func TestAnnouncedChangesNeedNoAudit(t *testing.T) {
	r := newRig(t)
	r.run("address add fe80::1/64 dev a nodad; route add fc00:a::/32 via fe80::2 dev a; link set dev a down; link del dev a")
	if changes := r.Follow(); changes.Unannounced || r.viewRoute("fc00:a::1") != "none" {
		t.Errorf("the route is %q after %+v", r.viewRoute("fc00:a::1"), changes)
	}
}
