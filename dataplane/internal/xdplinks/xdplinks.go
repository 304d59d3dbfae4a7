// Package xdplinks knows the links that XDP serves, and the shapers and tc filters
// of others on them.
package xdplinks

import (
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	Links() []rtnl.Link
}

// Links is the last reading. The zero value has no links.
type Links struct {
	// Routed are the links that XDP takes packets from and that are no ports.
	Routed []int
	// TrafficControl names a shaper or a tc filter that XDP would bypass, or is empty.
	TrafficControl string
	// in and out are the links that TrafficControl is about.
	in, out map[int]string
}

// Notice looks for changes of qdiscs and filters.
func (l *Links) Notice(changes network.Changes) {
	if changes.Hooks || changes.Reloaded {
		l.in, l.out = nil, nil
	}
}

// Follow takes the names of the links where steered traffic arrives, and the links
// that lead to first SIDs. A failover, which only takes links away, reads nothing.
func (l *Links) Follow(view Network, ingress []string, underlay []int) {
	listed := set.Of[string]{}
	for _, name := range ingress {
		listed.Add(name)
	}
	in, out := map[int]string{}, map[int]string{}
	l.Routed = nil
	for _, link := range view.Links() {
		master, parent := view.Link(link.Master), view.Link(link.VLANParent)
		isPort := master.Index != 0 && master.Table == 0
		served := listed.Has(link.Name) || listed.Has(parent.Name) || listed.Has(view.Link(parent.VLANParent).Name)
		if served && !isPort {
			l.Routed = append(l.Routed, link.Index)
		}
		if served || listed.Has(master.Name) {
			in[link.Index] = link.Name
		}
		if slices.Contains(underlay, link.Index) || slices.Contains(underlay, link.Master) {
			out[link.Index] = link.Name
		}
	}
	if l.TrafficControl == "" && covers(l.in, in) && covers(l.out, out) {
		return
	}
	l.in, l.out = in, out
	found, err := hook.Others(in, out)
	if err != nil {
		found = fmt.Sprintf("traffic control, which could not be read (%v)", err)
	}
	l.TrafficControl = found
}

func covers(known, links map[int]string) bool {
	for index := range links {
		if known[index] == "" {
			return false
		}
	}
	return true
}
