package resolver

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// mappedEntries keeps a permanent IPv6 neighbor entry for each IPv4 next hop.
//
// IPv6 reaches an IPv4 first hop through an IPv4-mapped gateway, which MPLS
// resolves by ARP. But the kernel also looks that gateway up in the IPv6 table,
// where it can never resolve: without the entry, packets that had waited for ARP
// are lost there, and groups then pass over the nexthop for good.
type mappedEntries struct {
	view   Network
	needed bool
	// entries are all IPv4-mapped ones. The view does not hear of pccd's own writes.
	entries map[rtnl.Adjacency]rtnl.Neighbor
	// adoptedLinks keep their entries, which an earlier process's nexthops may need.
	adoptedLinks []int
}

func newMappedEntries(view Network, needed bool) *mappedEntries {
	m := &mappedEntries{view: view, needed: needed}
	m.reload()
	return m
}

func isOwned(entry rtnl.Neighbor) bool {
	return entry.State == unix.NUD_PERMANENT && entry.Protocol == rtnl.Protocol
}

func unmap(mapped rtnl.Adjacency) rtnl.Adjacency {
	return rtnl.Adjacency{Link: mapped.Link, Address: mapped.Address.Unmap()}
}

func (m *mappedEntries) reload() {
	m.entries = map[rtnl.Adjacency]rtnl.Neighbor{}
	for entry := range m.view.Neighbors() {
		if entry.Address.Is4In6() {
			m.record(entry)
		}
	}
}

func (m *mappedEntries) record(entry rtnl.Neighbor) {
	if entry.State == 0 {
		delete(m.entries, entry.Adjacency)
	} else {
		m.entries[entry.Adjacency] = entry
	}
}

func (m *mappedEntries) adopt(links []int) { m.adoptedLinks = links }

// sweep returns the IPv4 neighbors of all pccd's entries, wanted or not.
func (m *mappedEntries) sweep() (originals []rtnl.Adjacency) {
	m.adoptedLinks = nil
	for adjacency, entry := range m.entries {
		if isOwned(entry) {
			originals = append(originals, unmap(adjacency))
		}
	}
	return originals
}

// write makes the mapped entry of an IPv4 neighbor follow it. known is nil for
// one that is no longer a next hop.
func (m *mappedEntries) write(conn rtnl.Batcher, original rtnl.Adjacency, known *neighbor) error {
	if !m.needed || !original.Address.Is4() {
		return nil
	}
	mapped := rtnl.Adjacency{Link: original.Link, Address: netip.AddrFrom16(original.Address.As16())}
	if known == nil {
		return m.remove(conn, mapped)
	}
	old := m.entries[mapped]
	upToDate := isOwned(old) && (known.hardware == old.Hardware || known.hardware == [6]byte{})
	foreign := !isOwned(old) && old.IsResolved()
	if upToDate || foreign || !m.view.Link(mapped.Link).Ethernet {
		return nil
	}
	entry := rtnl.Neighbor{Adjacency: mapped, State: unix.NUD_PERMANENT, Protocol: rtnl.Protocol, Hardware: known.hardware}
	if err := rtnl.Do(conn, entry.Replace()); err != nil {
		return err
	}
	m.record(entry)
	return nil
}

func (m *mappedEntries) remove(conn rtnl.Batcher, mapped rtnl.Adjacency) error {
	if !isOwned(m.entries[mapped]) || slices.Contains(m.adoptedLinks, mapped.Link) {
		return nil
	}
	if err := rtnl.Do(conn, mapped.Delete()); err != nil && !rtnl.IsGone(err) {
		return err
	}
	delete(m.entries, mapped)
	return nil
}

// Deletions returns the requests that remove all pccd's neighbor entries.
func Deletions(view Network) (requests []rtnl.Request) {
	for entry := range view.Neighbors() {
		if isOwned(entry) {
			requests = append(requests, entry.Delete())
		}
	}
	return requests
}
