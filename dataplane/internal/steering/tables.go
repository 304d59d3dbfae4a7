package steering

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// maxMirrored is the most routes of others in a table that the BPF programs mirror.
const maxMirrored = 16384

// TableOf returns the number of the table that a destination means.
func (r *Routes) TableOf(number uint32, vrf string) (uint32, error) {
	switch {
	case vrf != "":
		link, ok := r.view.LinkNamed(vrf)
		if !ok || link.Table == 0 {
			return 0, fmt.Errorf("there is no VRF %q", vrf)
		}
		return link.Table, nil
	case number == 0:
		return rtnl.MainTable, nil
	case number == unix.RT_TABLE_LOCAL || fwmark.IsTable(number) || owntable.IsOwn(number):
		return 0, fmt.Errorf("table %d is reserved", number)
	}
	return number, nil
}

// Tables returns, in order, the tables that have steered prefixes.
func (r *Routes) Tables() []uint32 { return slices.Sorted(maps.Keys(r.prefixes.tables)) }

// Families returns, in order, those of the steered prefixes.
func (r *Routes) Families() []uint8 { return slices.Sorted(maps.Keys(r.families)) }

func (r *Routes) countFamily(s *steered, n int) {
	changed := r.families.Add(rtnl.Family(s.Prefix.Addr()), n)
	r.tablesChanged = r.tablesChanged || changed
}

// TakeTablesChanged reports whether Tables, their VRFs or Families may have changed since the last call.
func (r *Routes) TakeTablesChanged() bool {
	changed := r.tablesChanged
	r.tablesChanged = false
	return changed
}

// followVRFs moves routes after a VRF came, went or was renamed.
func (r *Routes) followVRFs() {
	for _, s := range r.prefixes.byDestination {
		if s.VRF == "" || s.table == nil {
			continue
		}
		if number, err := r.TableOf(0, s.VRF); number != s.table.number {
			r.leaveTable(s)
			r.prefixes.wait(s, err)
		}
	}
	r.retryWaiting()
	r.describeTables()
	r.tablesChanged = true
}

func (r *Routes) describeTables() {
	for _, t := range r.prefixes.tables {
		r.describeTable(t)
	}
}

// describeTable settles whether a table is a VRF's, whether it is mirrored, and
// where a steered default goes.
func (r *Routes) describeTable(t *table) {
	vrf, _ := r.view.VRF(t.number)
	// What is mirrored takes only room that the RIB's routes leave.
	room := r.limit + maxMirrored - len(r.prefixes.byDestination)
	limit := min(maxMirrored, room/len(r.prefixes.tables)-r.exempt.size())
	if !t.mirrored && t.Size() > 0 {
		limit /= 2 // a table near the limit must not switch back and forth
	}
	mirrored := (t.number == rtnl.MainTable || vrf.Name != "") && !r.view.HasPolicyRouting() &&
		r.view.Size(t.number)+r.view.Size(unix.RT_TABLE_LOCAL) <= limit
	suppresses := r.suppressible(t.number, vrf.Name != "")
	if mirrored == t.mirrored && vrf.Name == t.vrf && suppresses == t.suppresses {
		return
	}
	r.invalidateTable(t) // as it was, for the throw routes that are to go
	t.suppresses = suppresses
	if vrf.Name != t.vrf {
		r.setVRF(t, vrf.Name)
	}
	t.mirrored = mirrored
	r.invalidateTable(t)
	r.invalidateEntries()
}

func (r *Routes) setVRF(t *table, name string) {
	was := t.vrf
	r.plainChanges.all = true
	for _, s := range t.All() {
		t.vrf = was
		old := s.use()
		t.vrf = name
		r.policies.AddRoute(s.Policy, s.use(), s.key())
		r.policies.RemoveRoute(s.Policy, old)
	}
	t.vrf = name
}

// suppressible says, for each family, whether suppress_prefixlength tells a table's
// default route from its other routes.
type suppressible struct{ ipv4, ipv6 bool }

func (s suppressible) family(addr netip.Addr) bool {
	return addr.Is4() && s.ipv4 || addr.Is6() && s.ipv6
}

// suppressible knows the faults of the kernel. It suppresses no route that rejects. For
// IPv6 it takes the length from whichever route last used the nexthop object, and
// never suppresses for BPF, so no table that is looked up may have a default route.
func (r *Routes) suppressible(number uint32, inVRF bool) suppressible {
	ipv6 := r.view.At(rtnl.RouteKey{Table: number, Prefix: netip.PrefixFrom(netip.IPv6Unspecified(), 0)})
	rejecting := []uint8{unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT}
	ipv4 := r.view.Match(number, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	return suppressible{
		ipv4: len(ipv4) == 0 || !slices.Contains(rejecting, ipv4[0].Type),
		ipv6: !inVRF && !r.view.HasPolicyRouting() && len(ipv6) == 0,
	}
}
