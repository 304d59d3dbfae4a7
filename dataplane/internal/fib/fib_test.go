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
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var (
	prefix = rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix("fc00:a::/32")}
	host   = rtnl.HostKey(rtnl.MainTable, netip.MustParseAddr("fc00:a::1"))
	gold   = policy.Key{Color: 1}

	mainRule = rtnl.Rule{Family: unix.AF_INET6, Priority: 32766, Table: rtnl.MainTable}
)

// rig is a table, and lists what it tells the kernel and the BPF programs.
type rig struct {
	*Table
	Programs
	*network.View
	t      *testing.T
	others []rtnl.Rule
	writes []string
	// refused is the beginning of the writes that fail.
	refused string
}

func newRig(t *testing.T) *rig {
	log, _ := logtest.NewNullLogger()
	r := &rig{t: t, View: network.NewView(), others: []rtnl.Rule{mainRule}}
	r.Table = NewTable(r, r, r, nil, problem.NewList(log), log)
	return r
}

func (r *rig) Rules() []rtnl.Rule { return r.others }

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
		if isFlush(m) {
			errs = append(errs, nil)
			continue
		}
		route, _ := m.Route()
		what := fmt.Sprintf("%s table %x metric %d", route.Prefix, route.Table, route.Metric)
		if m.Type == unix.RTM_NEWRULE || m.Type == unix.RTM_DELRULE {
			what = describe(m)
		}
		if m.Type == unix.RTM_NEWRULE || m.Type == unix.RTM_NEWROUTE {
			errs = append(errs, r.take("add "+what))
		} else {
			errs = append(errs, r.take("del "+what))
		}
	}
	return errs
}

func isFlush(m rtnl.Message) bool {
	route, _ := m.Route()
	return route.Prefix == nowhere
}

func describe(m rtnl.Message) string {
	rule, _ := m.Rule()
	text := fmt.Sprintf("rule %d to %x", rule.Priority, rule.Table)
	if rule.Mark != 0 {
		text += fmt.Sprintf(" mark %x", rule.Mark)
	}
	if rule.MinLength != 0 {
		text += " but default"
	}
	return text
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

const (
	addRoute, delRoute = "add fc00:a::/32 table 730000fe metric 1", "del fc00:a::/32 table 730000fe metric 1"
	addRule, delRule   = "add rule 32765 to 730000fe", "del rule 32765 to 730000fe"
	steer              = "steer fc00:a::/32"
)

var ownTable = owntable.Routes(rtnl.MainTable)

func into(table uint32, key rtnl.RouteKey, group uint32) rtnl.Route {
	route := NewRoute(rtnl.RouteKey{Table: table, Prefix: key.Prefix})
	route.Nexthop = group
	return route
}

func steered(group uint32) map[rtnl.RouteKey]Desired {
	return map[rtnl.RouteKey]Desired{prefix: {Route: into(ownTable, prefix, group), Entry: Entry{Kind: ebpf.Group, Policy: gold}}}
}

func TestOrderOfWritesMisroutesNoPacket(t *testing.T) {
	r := newRig(t)
	desired := steered(7)[prefix]
	desired.Entry = Entry{Kind: ebpf.Tunnel, Policy: gold, Mark: fwmark.Plain(prefix.Table)}
	desired.Backup = rtnl.Route{RouteKey: desired.Route.RouteKey, Type: unix.RTN_BLACKHOLE, Protocol: rtnl.Protocol, Metric: BackupMetric}
	desired.Backup.Backup = true
	const plainRule = "rule 32765 to fe mark 710000fe"
	r.write(map[rtnl.RouteKey]Desired{prefix: desired},
		"add "+plainRule, steer, addRoute, "add fc00:a::/32 table 730000fe metric 2", "add "+plainRule, addRule, "del "+plainRule)
	r.write(map[rtnl.RouteKey]Desired{prefix: desired})
	r.write(map[rtnl.RouteKey]Desired{prefix: {}}, "del fc00:a::/32 table 730000fe metric 2", delRoute, "unsteer 1", delRule, "del "+plainRule)
}

func TestThrowRouteOutlastsTheSteeredRoute(t *testing.T) {
	r := newRig(t)
	desired := steered(7)
	desired[host] = Desired{Route: NewThrow(ownTable, host), Entry: Entry{Kind: ebpf.Foreign}}
	r.write(desired, "add fc00:a::1/128 table 730000fe metric 1", "steer fc00:a::1/128", steer, addRoute, addRule)
	r.write(map[rtnl.RouteKey]Desired{prefix: {}, host: {}}, delRoute, "unsteer 2", "del fc00:a::1/128 table 730000fe metric 1", delRule)
}

// The ingress program keeps flows on their lists for as long as the kernel's group is in use.
func TestEntryOfAGroupOutlastsItsRoute(t *testing.T) {
	r := newRig(t)
	r.write(steered(7), steer, addRoute, addRule)
	r.write(map[rtnl.RouteKey]Desired{prefix: {Route: into(ownTable, prefix, 8), Entry: Entry{Kind: ebpf.Tunnel, Policy: gold}}}, addRoute, steer)
	r.write(steered(7), steer, addRoute)
}

func TestRulesStayBehindThoseOfOthers(t *testing.T) {
	r := newRig(t)
	desired := steered(7)
	defaults, _ := owntable.Default(rtnl.MainTable)
	all := rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix("::/0")}
	r.write(desired, steer, addRoute, addRule)
	const specific, last = "rule 32765 to fe but default", "rule 32765 to 740000fe"
	r.write(map[rtnl.RouteKey]Desired{all: {Route: into(defaults, all, 7)}}, "add ::/0 table 740000fe metric 1", addRule, "add "+specific, "add "+last, delRule)

	r.others = []rtnl.Rule{{Family: unix.AF_INET6, Priority: 32765, Table: 7}, mainRule}
	r.Notice(network.Changes{Rules: true})
	r.write(nil, addRule, "add "+specific, "add "+last, "del "+last, "del "+specific, delRule)
	r.Notice(network.Changes{Rules: true})
	r.write(nil)
}

func TestRuleThatWouldBeOvertakenIsNamed(t *testing.T) {
	r := newRig(t)
	r.write(steered(7), steer, addRoute, addRule)
	marked := func(mark, table uint32) rtnl.Rule {
		return rtnl.Rule{Family: unix.AF_INET6, Priority: 100, Selector: rtnl.Marked(mark), Table: table}
	}
	for mark, conflicts := range map[uint32]int{1: 0, 2: 1} {
		r.others = []rtnl.Rule{marked(mark, 7), marked(2, rtnl.MainTable), mainRule}
		r.Notice(network.Changes{Rules: true})
		r.Write(maps.All(steered(7)))
		if problems := r.rules.problems.Texts(); len(problems) != conflicts {
			t.Errorf("behind a rule for mark %d the problems are %q", mark, problems)
		}
	}
}

func TestRouteOfTheReleaseMovesToTheOwnTable(t *testing.T) {
	r := newRig(t)
	classRule := rtnl.Rule{Family: unix.AF_INET6, Priority: 165, Selector: rtnl.Marked(0x700000fe), Table: 0x700000fe}
	r.Adopt(network.Owned{Routes: []rtnl.Route{into(rtnl.MainTable, prefix, 7), into(0x700000fe, prefix, 8)}, Rules: []rtnl.Rule{classRule}})
	r.Start()
	if want := []string{addRoute}; !slices.Equal(r.writes, want) || !isThrow(r.routes[NewThrow(ownTable, prefix).RouteKey]) {
		t.Errorf("the start wrote %q, want a throw route", r.writes)
	}
	r.write(map[rtnl.RouteKey]Desired{prefix: {Route: NewThrow(ownTable, prefix)}})
	r.write(steered(7), steer, addRoute, addRule,
		"del fc00:a::/32 table fe metric 1", "del fc00:a::/32 table 700000fe metric 1", "del rule 165 to 700000fe mark 700000fe")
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
	r.write(steered(7), steer, addRoute, addRule)
	if problems := r.Problems(); len(problems) > 0 {
		t.Errorf("problems = %q", problems)
	}
}

func TestAdoptedRouteStaysUntilItIsLetGo(t *testing.T) {
	adopt := func() *rig {
		r := newRig(t)
		twin := rtnl.Rule{Family: unix.AF_INET6, Protocol: rtnl.Protocol, Priority: 32765, Table: ownTable}
		r.Adopt(network.Owned{Routes: []rtnl.Route{into(ownTable, prefix, 7)}, Rules: []rtnl.Rule{twin}})
		r.Start()
		r.write(map[rtnl.RouteKey]Desired{prefix: {}})
		return r
	}
	claimed := adopt()
	claimed.write(steered(7), steer)
	if keys := claimed.Sweep(); len(keys) > 0 {
		t.Errorf("Sweep = %v after a claim", keys)
	}
	swept := adopt()
	swept.write(map[rtnl.RouteKey]Desired{swept.Sweep()[0]: {}}, delRoute, delRule)
	down := adopt()
	down.write(map[rtnl.RouteKey]Desired{down.Abandon(gold)[0]: {}}, delRoute, "unsteer 1", delRule)
}

func TestDeletedRouteIsWrittenAgain(t *testing.T) {
	r := newRig(t)
	r.write(steered(7), steer, addRoute, addRule)
	if request := r.Notice(network.Changes{Routes: []network.RouteChange{{Route: into(ownTable, prefix, 7), Deleted: true}}}); request.Cause == "" {
		t.Errorf("request = %+v, want a cause", request)
	}
	r.write(steered(7), addRoute)
	if finding := r.Audit(network.Owned{}); finding.Drift != 2 {
		t.Errorf("a route and a rule that went unannounced gave %+v", finding)
	}
	r.write(steered(7), addRoute, addRule)
}
