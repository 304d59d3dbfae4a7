package network

import (
	"slices"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// StrictLinks returns, in order, the links that drop an IPv4 packet unless the route
// back to its source leaves by them. It leaves out the loopback, pccd's own devices,
// and links that route nothing: disabled ones, and ports of bridges and bonds.
// The caller must not change the result.
func (v *View) StrictLinks() []int { return v.strict }

// FiltersAllLinks reports whether net.ipv4.conf.all.rp_filter is on, which no link can override.
func (v *View) FiltersAllLinks() bool { return v.rpFilter[rtnl.AllLinks] != 0 }

func (v *View) findStrictLinks() (strict []int) {
	for index, link := range v.links {
		if v.isStrict(link) {
			strict = append(strict, index)
		}
	}
	slices.Sort(strict)
	return strict
}

func (v *View) isStrict(link rtnl.Link) bool {
	mode := max(v.rpFilter[rtnl.AllLinks], v.rpFilter[link.Index])
	isPort := link.Master != 0 && v.links[link.Master].Table == 0
	if mode == 0 || !link.Enabled || link.Loopback || isPort || link.IsTunnelDevice() {
		return false
	}
	// The kernel's loose check is strict on a link without an address.
	return mode == 1 || !v.hasIPv4(link.Index)
}

func (v *View) addRPFilter(m rtnl.Message) {
	if link, mode, ok := m.RPFilter(); ok {
		v.rpFilter[link] = mode
	}
}

func (v *View) followRPFilter(m rtnl.Message) {
	link, mode, ok := m.RPFilter()
	if !ok {
		return
	}
	v.rpFilter[link] = mode
	v.stale.strict = true
	if link == rtnl.NewLinks {
		// The kernel copies it, unannounced, to the links that never had a value of their own.
		v.stale.rpFilter = true
	}
}

func (v *View) updateStrictLinks(conn *rtnl.Conn) (err error) {
	if v.stale.rpFilter {
		v.stale.rpFilter = false
		err = conn.Dump(rtnl.Netconf, func() {}, v.addRPFilter)
	}
	if v.stale.strict {
		v.stale.strict = false
		old := v.strict
		v.strict = v.findStrictLinks()
		v.pending.ReversePath = !slices.Equal(old, v.strict)
	}
	return err
}
