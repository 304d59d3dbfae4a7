// Package firewall tells what netfilter and IPsec do in a network namespace:
// nftables, legacy iptables and xfrm policies. It only reads. It asks nothing
// of a subsystem that the kernel has not loaded, as asking would load it.
package firewall

import (
	"cmp"
	"errors"
	"net/netip"
	"reflect"

	"golang.org/x/sys/unix"
)

// State is what one reading found. Each chain named is the first found that has
// a rule or a drop policy, as in "nftables chain inet filter forward"; it is
// empty if there is none.
type State struct {
	// Transit is a chain of IPv4 or IPv6 at prerouting, forward or postrouting.
	Transit    string
	Prerouting string
	Forward    string
	// Link is a chain of the netdev or bridge family, or at inet's ingress.
	Link string
	// Host is a chain of IPv4 or IPv6 at input or output.
	Host string
	// ReversePath is a chain with a strict check of the reverse path, by fib or by
	// the rpfilter match. It need not be a base chain.
	ReversePath string
	// Flowtable is a chain that adds flows to a flowtable. It need not be a base chain.
	Flowtable string
	// IPsec has the outbound and forward policies that protect or block. Past
	// [MaxSelectors] it has one selector for all of each family.
	IPsec []Selector
	// Unread says what could not be read, and why. All but ReversePath and
	// Flowtable then assume that it filters everything.
	Unread string

	outputs outputs
}

// Selector is the addresses that an IPsec policy matches.
type Selector struct {
	Source, Destination netip.Prefix
}

// NamesOutput returns, in order, the chains of IPv4 or IPv6 with a rule that
// compares the output link with this one, as equal or as not equal.
func (s State) NamesOutput(name string, index int) []string {
	return s.outputs.find(name, index, false)
}

// NamesInput reports whether a rule compares the name of the input link with this one.
func (s State) NamesInput(name string) bool { return len(s.outputs.find(name, 0, true)) > 0 }

// Read reads the calling thread's network namespace. With an error, the state
// assumes a firewall.
func Read() (State, error) {
	state := readLegacy()
	if hasNftables() {
		found, _ := readNftables()
		state.merge(found)
	}
	if hasXfrm() {
		state.merge(readIPsec())
	}
	if state.Unread != "" {
		return state, errors.New(state.Unread)
	}
	return state, nil
}

// addChain records a chain of IPv4 or IPv6 that does something.
func (s *State) addChain(hook uint32, name string) {
	switch hook {
	case unix.NF_INET_PRE_ROUTING:
		s.merge(State{Transit: name, Prerouting: name})
	case unix.NF_INET_FORWARD:
		s.merge(State{Transit: name, Forward: name})
	case unix.NF_INET_POST_ROUTING:
		s.merge(State{Transit: name})
	case unix.NF_INET_LOCAL_IN, unix.NF_INET_LOCAL_OUT:
		s.merge(State{Host: name})
	default:
		s.merge(State{Link: name})
	}
}

// assume is the state of a firewall that could not be read.
func assume(what string, err error) State {
	name := what + " (could not be read)"
	return State{
		Transit: name, Prerouting: name, Forward: name, Link: name, Host: name,
		Unread: "cannot read " + what + ": " + err.Error(),
	}
}

// merge adds what another reading found.
func (s *State) merge(other State) {
	s.Transit = cmp.Or(s.Transit, other.Transit)
	s.Prerouting = cmp.Or(s.Prerouting, other.Prerouting)
	s.Forward = cmp.Or(s.Forward, other.Forward)
	s.Link = cmp.Or(s.Link, other.Link)
	s.Host = cmp.Or(s.Host, other.Host)
	s.ReversePath = cmp.Or(s.ReversePath, other.ReversePath)
	s.Flowtable = cmp.Or(s.Flowtable, other.Flowtable)
	s.Unread = cmp.Or(s.Unread, other.Unread)
	s.IPsec = append(s.IPsec, other.IPsec...)
	for _, links := range sorted(other.outputs.chains) {
		for _, chain := range other.outputs.chains[links] {
			s.addOutput(links, chain)
		}
	}
}

func (s State) equal(other State) bool { return reflect.DeepEqual(s, other) }
