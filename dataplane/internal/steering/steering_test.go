package steering

import (
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

var gold, silver = policy.Key{Color: 1}, policy.Key{Color: 2}

// policies are all installed, each with a group that has the number of its color.
type policies struct {
	shape  plan.Shape
	routes set.Counts[policy.Key]
}

func (p *policies) AddRoute(key policy.Key, _ plan.Use, _ rtnl.RouteKey) { p.routes.Add(key, 1) }
func (p *policies) RemoveRoute(key policy.Key, _ plan.Use)               { p.routes.Add(key, -1) }
func (p *policies) LabelHops(policy.Key) []rtnl.Hop                      { return nil }
func (p *policies) Target(key policy.Key, _ plan.Use) install.Target {
	return install.Target{Shape: p.shape, Group: key.Color}
}

// written takes all that is desired.
type written map[rtnl.RouteKey]fib.Desired

func (w written) Err(rtnl.RouteKey) error { return nil }
func (w written) Entries() iter.Seq2[rtnl.RouteKey, fib.Entry] {
	return maps.All(map[rtnl.RouteKey]fib.Entry{})
}

type rig struct {
	*Routes
	t       *testing.T
	network *network.View
	sids    *resolver.Resolver
	bound   *binding.Table
	into    *policies
	written written
}

var link = rtnl.Link{Index: 2, Name: "a", MTU: 1500, Up: true}

func newRig(t *testing.T, peers ...netip.Addr) *rig {
	log, _ := logtest.NewNullLogger()
	r := &rig{t: t, network: network.NewView(link), bound: binding.NewTable(), into: &policies{routes: set.Counts[policy.Key]{}}, written: written{}}
	r.sids = resolver.New(r.network, r.bound, features.Kernel{}, log)
	r.Routes = New(r.network, r.sids, r.into, r.bound, r.written, features.Kernel{})
	r.Configure(peers, 100, true)
	return r
}

func to(prefix string) policy.Destination {
	return policy.Destination{Prefix: netip.MustParsePrefix(prefix)}
}

func (r *rig) steerInto(key policy.Key, destination policy.Destination) {
	r.Update([]policy.Route{{Destination: destination, Policy: key}}, nil)
}

// other adds a route of another program.
func (r *rig) other(prefix string, changes ...func(*rtnl.Route)) {
	route := rtnl.Route{
		RouteKey: rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix(prefix)}, Type: unix.RTN_UNICAST,
		Hops: []rtnl.Hop{{Link: link.Index, Weight: 1}},
	}
	for _, change := range changes {
		change(&route)
	}
	r.network.AddRoute(route, unix.NLM_F_REPLACE)
	r.Notice(network.Changes{Routes: []network.RouteChange{{Route: route}}})
}

// want takes what is stale, and compares all the routes that are desired then.
func (r *rig) want(want ...string) {
	r.t.Helper()
	r.FollowPlain(PlainPerStep)
	maps.Insert(r.written, r.TakeStale())
	var got []string
	for _, desired := range r.written {
		for _, route := range []rtnl.Route{desired.Route, desired.Backup, desired.Second} {
			if !route.IsZero() {
				got = append(got, describe(route))
			}
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		r.t.Errorf("routes = %q, want %q", got, want)
	}
}

func describe(route rtnl.Route) string {
	target := map[uint8]string{unix.RTN_UNICAST: fmt.Sprint("group ", route.Nexthop), unix.RTN_BLACKHOLE: "blackhole", unix.RTN_THROW: "throw"}[route.Type]
	if route.Source.IsValid() {
		target += " src " + route.Source.String()
	}
	if route.Hidden {
		target += fmt.Sprint(" hidden at metric ", route.Metric)
	}
	return fmt.Sprintf("%s table %x %s", route.Prefix, route.Table, target)
}

func (r *rig) wantErr(destination policy.Destination, text string) {
	r.t.Helper()
	if err := r.Err(destination); err == nil || !strings.Contains(err.Error(), text) {
		r.t.Errorf("Err(%v) = %v, want %q", destination, err, text)
	}
}

func TestRouteFollowsTheRIB(t *testing.T) {
	r := newRig(t)
	r.steerInto(gold, to("10.1.0.0/16"))
	r.want("10.1.0.0/16 table 730000fe group 1")
	r.steerInto(silver, to("10.1.0.0/16"))
	r.want("10.1.0.0/16 table 730000fe group 2")
	r.InvalidatePolicies([]policy.Key{gold})
	r.other("10.2.0.0/16")
	if r.IsStale() {
		t.Error("an unrelated policy or route made work")
	}
	r.Update(nil, []policy.Destination{to("10.1.0.0/16")})
	r.want()
	if len(r.into.routes)+len(r.Tables()) > 0 {
		t.Errorf("left: routes %v, tables %v", r.into.routes, r.Tables())
	}
}

func TestOnlyMoreSpecificRoutesAreHandedBack(t *testing.T) {
	r := newRig(t)
	r.other("10.1.2.0/24")
	r.steerInto(gold, to("10.1.0.0/16"))
	r.other("10.1.0.0/16")
	r.other("10.0.0.0/8")
	r.other("10.1.3.0/24")
	r.want("10.1.0.0/16 table 730000fe group 1", "10.1.2.0/24 table 730000fe throw", "10.1.3.0/24 table 730000fe throw")
	if route, err := r.Lookup(rtnl.MainTable, netip.MustParseAddr("10.1.1.1")); err != nil || route.Policy != gold {
		t.Errorf("Lookup = %v, %v", route, err)
	}
	if _, err := r.Lookup(rtnl.MainTable, netip.MustParseAddr("10.1.2.1")); err == nil {
		t.Error("a more specific route did not win")
	}
	r.Update(nil, []policy.Destination{to("10.1.0.0/16")})
	r.want()
}

func TestSteeredDefaultNeedsThrowRoutesOnlyOverOneThatRejects(t *testing.T) {
	r := newRig(t, netip.MustParseAddr("192.0.2.9"))
	r.other("10.1.0.0/16")
	r.steerInto(gold, to("0.0.0.0/0"))
	lastResort := []string{
		"0.0.0.0/0 table 740000fe group 1", "192.0.2.9/32 table 740000fe throw",
		"224.0.0.0/4 table 740000fe throw", "255.255.255.255/32 table 740000fe throw",
	}
	r.want(lastResort...)
	r.other("0.0.0.0/0", func(route *rtnl.Route) { route.Type = unix.RTN_UNREACHABLE })
	r.want("0.0.0.0/0 table 730000fe group 1", "10.1.0.0/16 table 730000fe throw", "192.0.2.9/32 table 730000fe throw",
		"224.0.0.0/4 table 730000fe throw", "255.255.255.255/32 table 730000fe throw")
	r.other("0.0.0.0/0")
	r.want(lastResort...)
}

func TestPeersAndFirstSIDsAreHandedBack(t *testing.T) {
	r := newRig(t, netip.MustParseAddr("fc00:a::9"))
	r.into.shape.Backup = true
	r.other("::/0")
	r.steerInto(gold, to("fc00:a::/32"))
	const backup, route = "fc00:a::/32 table 730000fe blackhole", "fc00:a::/32 table 730000fe group 1"
	r.want(backup, route, "fc00:a::9/128 table 730000fe throw")
	r.Configure(nil, 100, true)
	r.want(backup, route)

	r.sids.Hold(policy.SID(netip.MustParseAddr("fc00:a::1")))
	r.NoticeFirstSIDs(r.sids.TakeChanges())
	if support := maps.Collect(r.TakeSupport()); len(support) != 1 {
		t.Errorf("support = %v, want the throw route alone", support)
	}
	r.want(backup, route, "fc00:a::1/128 table 730000fe throw")
}

func TestSourceAddressFollowsTheOrdinaryRoute(t *testing.T) {
	r := newRig(t)
	from := func(source string) func(*rtnl.Route) {
		return func(route *rtnl.Route) { route.Source = netip.MustParseAddr(source) }
	}
	r.other("0.0.0.0/0", from("192.0.2.1"))
	r.steerInto(gold, to("10.1.0.0/16"))
	r.want("10.1.0.0/16 table 730000fe group 1 src 192.0.2.1")
	r.other("10.0.0.0/8", from("192.0.2.2"))
	r.want("10.1.0.0/16 table 730000fe group 1 src 192.0.2.2")
}

func TestPrefixWaitsForItsVRFAndItsTurn(t *testing.T) {
	r := newRig(t)
	byName, byNumber := to("10.1.0.0/16"), to("10.1.0.0/16")
	byName.VRF = "red"
	byNumber.Table = 10
	r.steerInto(gold, byName)
	r.want()
	r.wantErr(byName, `there is no VRF "red"`)
	r.Notice(r.network.Replace(network.NewView(link, rtnl.Link{Index: 3, Name: "red", Table: 10})))
	r.steerInto(silver, byNumber)
	r.want("10.1.0.0/16 table 7300000a group 1", "10.1.0.0/16 table a group 1 hidden at metric 3")
	r.wantErr(byNumber, "already steered in table 10")
	r.Update(nil, []policy.Destination{byName})
	r.other("10.1.0.0/16", func(route *rtnl.Route) { route.Table = 10 })
	r.want("10.1.0.0/16 table 7300000a group 2", "10.1.0.0/16 table a group 2 hidden at metric 0")
}

func TestDisplacedBindingSIDIsTold(t *testing.T) {
	r := newRig(t)
	sid := policy.SID(netip.MustParseAddr("fc00::b1"))
	r.bound.Rebind(gold, nil, []policy.Segment{sid})
	r.Invalidate(binding.RouteKey(sid))
	r.want("fc00::b1/128 table 730000fe group 1")
	r.other("fc00::b1/128")
	r.want()
	if lost := r.TakeLostBindings(); !slices.Equal(lost, []policy.Segment{sid}) {
		t.Errorf("lost = %v", lost)
	}
}
