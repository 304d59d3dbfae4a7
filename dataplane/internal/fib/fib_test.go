package fib

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var (
	prefix = rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix("fc00:a::/32")}
	host   = rtnl.HostKey(rtnl.MainTable, netip.MustParseAddr("fc00:a::1"))
	gold   = policy.Key{Color: 1}
)

// rig is a table, and lists what it tells the kernel and the BPF programs.
type rig struct {
	*Table
	Programs
	t      *testing.T
	writes []string
	// refused is the beginning of the writes that fail.
	refused string
}

func newRig(t *testing.T) *rig {
	log, _ := logtest.NewNullLogger()
	r := &rig{t: t}
	r.Table = NewTable(r, r, nil, problem.NewList(log), log)
	return r
}

func (r *rig) take(line string) error {
	if r.refused != "" && strings.HasPrefix(line, r.refused) {
		return unix.ENOMEM
	}
	r.writes = append(r.writes, line)
	return nil
}

func (r *rig) Batch(requests []rtnl.Request) (errs []error) {
	for _, request := range requests {
		m := request.Message()
		route, _ := m.Route()
		what := fmt.Sprintf("%s table %x metric %d", route.Prefix, route.Table, route.Metric)
		errs = append(errs, r.take(map[uint16]string{
			unix.RTM_NEWROUTE: "add " + what, unix.RTM_DELROUTE: "del " + what, unix.RTM_NEWRULE: "add rule", unix.RTM_DELRULE: "del rule",
		}[m.Type]))
	}
	return errs
}

func (r *rig) Steer(routes []ebpf.Route) (errs []error) {
	for _, route := range routes {
		errs = append(errs, r.take("steer "+route.Prefix.String()))
	}
	return errs
}

func (r *rig) Unsteer(destinations []ebpf.Destination) error {
	return r.take(fmt.Sprint("unsteer ", len(destinations)))
}

func (r *rig) Adopted() map[policy.Key][]ebpf.Destination {
	return map[policy.Key][]ebpf.Destination{gold: {{Table: prefix.Table, Prefix: prefix.Prefix}}}
}

func (r *rig) write(desired map[rtnl.RouteKey]Desired, want ...string) audit.Request {
	r.t.Helper()
	r.writes = nil
	request := r.Write(maps.All(desired))
	if !slices.Equal(r.writes, want) {
		r.t.Errorf("writes = %q, want %q", r.writes, want)
	}
	return request
}

func into(key rtnl.RouteKey, group uint32) rtnl.Route {
	route := NewRoute(key)
	route.Nexthop = group
	return route
}

func steered(group uint32) map[rtnl.RouteKey]Desired {
	return map[rtnl.RouteKey]Desired{prefix: {Route: into(prefix, group), Entry: Entry{Kind: ebpf.Group, Policy: gold}}}
}

func TestOrderOfWritesMisroutesNoPacket(t *testing.T) {
	r := newRig(t)
	desired := steered(7)[prefix]
	desired.Marked = into(rtnl.RouteKey{Table: fwmark.Classes(prefix.Table), Prefix: prefix.Prefix}, 8)
	desired.Backup = rtnl.Route{RouteKey: prefix, Type: unix.RTN_BLACKHOLE, Protocol: rtnl.Protocol, Metric: BackupMetric}
	desired.Backup.Backup = true
	r.write(map[rtnl.RouteKey]Desired{prefix: desired},
		"add fc00:a::/32 table 700000fe metric 1", "add rule", "steer fc00:a::/32", "add fc00:a::/32 table fe metric 1", "add fc00:a::/32 table fe metric 2")
	r.write(map[rtnl.RouteKey]Desired{prefix: desired})
	r.write(map[rtnl.RouteKey]Desired{prefix: {}},
		"del fc00:a::/32 table fe metric 2", "del fc00:a::/32 table fe metric 1", "unsteer 1", "del fc00:a::/32 table 700000fe metric 1", "del rule")
}

func TestBypassRouteOutlastsTheSteeredRoute(t *testing.T) {
	r := newRig(t)
	desired := steered(7)
	desired[host] = Desired{Route: NewRoute(host), Entry: Entry{Kind: ebpf.Foreign}}
	r.write(desired, "add fc00:a::1/128 table fe metric 1", "steer fc00:a::1/128", "steer fc00:a::/32", "add fc00:a::/32 table fe metric 1")
	r.write(map[rtnl.RouteKey]Desired{prefix: {}, host: {}}, "del fc00:a::/32 table fe metric 1", "unsteer 2", "del fc00:a::1/128 table fe metric 1")
}

func TestRouteWaitsForWhatItReliesOn(t *testing.T) {
	r := newRig(t)
	r.refused = "steer"
	request := r.write(steered(7))
	if !request.Retry || !errors.Is(r.Err(prefix), unix.ENOMEM) || r.Refusals() != 1 || len(r.Problems()) != 1 {
		t.Errorf("request = %+v, problems = %q", request, r.Problems())
	}
	if again := r.Audit(network.Owned{}).Routes; !slices.Equal(again, []rtnl.RouteKey{prefix}) {
		t.Errorf("the audit would write %v again", again)
	}
	r.refused = ""
	r.write(steered(7), "steer fc00:a::/32", "add fc00:a::/32 table fe metric 1")
	if problems := r.Problems(); len(problems) > 0 {
		t.Errorf("problems = %q", problems)
	}
}

func TestAdoptedRouteStaysUntilItIsLetGo(t *testing.T) {
	adopt := func() *rig {
		r := newRig(t)
		r.Adopt(network.Owned{Routes: []rtnl.Route{into(prefix, 7)}})
		r.Start(network.NewView())
		r.write(map[rtnl.RouteKey]Desired{prefix: {}})
		return r
	}
	claimed := adopt()
	claimed.write(steered(7), "steer fc00:a::/32")
	if keys := claimed.Sweep(); len(keys) > 0 {
		t.Errorf("Sweep = %v after a claim", keys)
	}
	swept := adopt()
	swept.write(map[rtnl.RouteKey]Desired{swept.Sweep()[0]: {}}, "del fc00:a::/32 table fe metric 1")
	down := adopt()
	down.write(map[rtnl.RouteKey]Desired{down.Abandon(gold)[0]: {}}, "del fc00:a::/32 table fe metric 1", "unsteer 1")
}

func TestDeletedRouteIsWrittenAgain(t *testing.T) {
	r := newRig(t)
	r.write(steered(7), "steer fc00:a::/32", "add fc00:a::/32 table fe metric 1")
	if request := r.Notice(network.Changes{Routes: []network.RouteChange{{Route: into(prefix, 7), Deleted: true}}}); request.Cause == "" {
		t.Errorf("request = %+v, want a cause", request)
	}
	r.write(steered(7), "add fc00:a::/32 table fe metric 1")
	if finding := r.Audit(network.Owned{}); finding.Drift != 1 {
		t.Errorf("a route that went unannounced gave %+v", finding)
	}
	r.write(steered(7), "add fc00:a::/32 table fe metric 1")
}
