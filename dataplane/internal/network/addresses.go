package network

import (
	"slices"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// AddAddress records a new address, or the new state of an old one. Secondary IPv4
// addresses are left out: the kernel announces one again when it promotes it.
func (v *View) AddAddress(address rtnl.Address) {
	if address.IsSecondary() {
		return
	}
	all := v.addresses[address.Link]
	if i := slices.IndexFunc(all, sameAddress(address)); i >= 0 {
		all[i] = address
		return
	}
	// A new IPv6 address goes ahead of its equals, and a new IPv4 address behind them.
	place := 0
	for i, other := range all {
		if address.Local.Is4() && other.Local.Is4() && other.Scope >= address.Scope {
			place = i + 1
		}
	}
	v.addresses[address.Link] = slices.Insert(all, place, address)
}

// sameAddress is how the kernel tells a link's addresses apart.
func sameAddress(a rtnl.Address) func(rtnl.Address) bool {
	return func(b rtnl.Address) bool { return a.Local == b.Local && (a.Local.Is6() || a.Network == b.Network) }
}

func (v *View) hasIPv4(link int) bool {
	return slices.ContainsFunc(v.addresses[link], func(a rtnl.Address) bool { return a.Local.Is4() })
}

func (v *View) followAddress(address rtnl.Address, deleted bool) {
	// Each router advertisement announces its addresses again.
	if !deleted && slices.Contains(v.addresses[address.Link], address) {
		return
	}
	v.pending.Addresses = true
	if address.Local.Is4() {
		v.stale.strict = true
	}
	if !deleted {
		v.AddAddress(address)
		return
	}
	v.addresses[address.Link] = slices.DeleteFunc(v.addresses[address.Link], sameAddress(address))
	if addressChangesRoutes(address) {
		v.pending.Unannounced = true
	}
}
