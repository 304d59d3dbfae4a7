package steering

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Err says why a steered destination is not in the kernel, or nil.
func (r *Routes) Err(destination policy.Destination) error {
	s := r.prefixes.byDestination[destination]
	switch {
	case s == nil:
		return nil
	case s.table == nil:
		return r.prefixes.waiting[s]
	}
	_, refusal := r.decider.desired(s.key())
	return cmp.Or(r.installed.Err(s.key()), refusal)
}

// Lookup returns the route by which a packet for an address enters a policy, or
// says why it enters none.
func (r *Routes) Lookup(number uint32, addr netip.Addr) (policy.Route, error) {
	host := rtnl.HostKey(number, addr)
	if r.decider.isLocal(host) {
		return policy.Route{}, fmt.Errorf("%s is an address of this headend", addr)
	}
	if _, holder, bound := r.bindings.At(host); bound {
		return policy.Route{Destination: policy.Destination{Prefix: host.Prefix}, Policy: holder}, nil
	}
	longest := r.prefixes.covering(host)
	if longest == nil {
		return policy.Route{}, fmt.Errorf("no steered prefix covers %s", addr)
	}
	for _, prefix := range fib.NotUnicast() {
		if prefix.Contains(addr) && longest.Prefix.Bits() < prefix.Bits() {
			return policy.Route{}, fmt.Errorf("%s is multicast or broadcast, which %s does not steer", addr, longest.Prefix)
		}
	}
	if r.decider.isExempt(host, longest) {
		return policy.Route{}, fmt.Errorf("%s is a first SID or the address of a peer, which is never steered", addr)
	}
	others := r.view.Match(number, host.Prefix)
	for prefix, s := range longest.table.Supernets(host.Prefix) {
		if len(others) > 0 && others[0].Prefix.Bits() > prefix.Bits() {
			return policy.Route{}, fmt.Errorf("the route to %s is more specific than the steered %s", others[0].Prefix, prefix)
		}
		if r.Err(s.Destination) == nil {
			return s.Route, nil
		}
	}
	return policy.Route{}, fmt.Errorf("%s is not in the kernel: %w", longest.Prefix, r.Err(longest.Destination))
}
