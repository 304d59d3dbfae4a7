package fib

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// rest times the length of a flush passes before the next, as each walks all IPv6 routes.
const (
	rest    = 20
	minRest = 100 * time.Millisecond
)

// flusher makes sockets, tunnels and seg6 look their IPv6 routes up again. The
// kernel has them do so only for some changes, and never for one in another table.
type flusher struct {
	conn rtnl.Batcher
	// captured is set when packets that took others' routes are to take pccd's, and
	// urgent if they are lost until then. freed is set for the reverse.
	captured, urgent, freed bool
	notBefore               time.Time
}

var nowhere = rtnl.Host(netip.IPv6Unspecified())

// notice follows a route that took the place of another. Either may be zero.
func (f *flusher) notice(old, now rtnl.Route) {
	leads := func(r rtnl.Route) bool { return r.Prefix.Addr().Is6() && r.Type == unix.RTN_UNICAST }
	if !owntable.IsOwn(max(old.Table, now.Table)) && !old.Hidden {
		return
	}
	switch {
	case leads(now) && !leads(old) || now.IsZero() && isThrow(old) && old.Prefix.Addr().Is6():
		f.captured = true
		f.urgent = f.urgent || len(now.Hops) > 0
	case leads(old) && now.IsZero():
		f.freed = true
	}
}

// flush ignores errors: what it misses, the next change of any IPv6 route or rule makes up for.
func (f *flusher) flush() {
	table := owntable.Routes(rtnl.MainTable)
	if start := time.Now(); f.captured && (f.urgent || !start.Before(f.notBefore)) {
		rule := rtnl.Rule{Family: unix.AF_INET6, Protocol: rtnl.Protocol, Priority: 32765, Selector: rtnl.Selector{To: nowhere}, Table: table}
		f.conn.Batch([]rtnl.Request{rule.Append(), rule.Delete()})
		*f = flusher{conn: f.conn, freed: f.freed, notBefore: time.Now().Add(max(minRest, rest*time.Since(start)))}
	}
	// What was looked up through a nexthop object holds until any route is added.
	if f.freed {
		route := NewThrow(table, rtnl.RouteKey{Prefix: nowhere})
		f.conn.Batch([]rtnl.Request{route.Create(), route.Delete()})
		f.freed = false
	}
}

// NextFlush is when Write has work again with no route desired, or zero.
func (t *Table) NextFlush() time.Time {
	if !t.flusher.captured {
		return time.Time{}
	}
	return t.flusher.notBefore
}
