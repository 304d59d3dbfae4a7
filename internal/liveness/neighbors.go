package liveness

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const (
	// A neighbor is read again this often while it is in use, and sooner while
	// it is unknown or a probe through it has just been lost.
	refreshAfter = time.Second
	recheckAfter = 5 * time.Millisecond
	// resolveWait allows for one lost solicitation before probes count as lost.
	resolveWait  = 1500 * time.Millisecond
	forgetAfter  = 5 * time.Minute
	maxRefreshes = 1024

	nudUsable = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT | unix.NUD_NOARP
)

var errResolving = errors.New("the next hop's link-layer address is not known yet")

type neighborKey struct {
	link    int
	address netip.Addr
}

type neighbor struct {
	address net.HardwareAddr
	// fault is nil while address can be used.
	fault          error
	created, asked time.Time
	queued         bool
}

// neighbors caches the kernel's neighbor table for the next hops of probes.
// A goroutine of its own asks the kernel, since netlink can wait long for a
// lock while routes are being installed.
type neighbors struct {
	sockets  map[int]*nl.SocketHandle
	requests chan neighborKey
	done     sync.WaitGroup

	mu      sync.Mutex
	entries map[neighborKey]*neighbor
	pruned  time.Time
}

func openNeighbors() (*neighbors, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	n := &neighbors{
		sockets:  map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}},
		requests: make(chan neighborKey, maxRefreshes),
		entries:  map[neighborKey]*neighbor{},
	}
	n.done.Go(func() {
		defer socket.Close()
		for key := range n.requests {
			n.refresh(key)
		}
	})
	return n, nil
}

func (n *neighbors) close() {
	close(n.requests)
	n.done.Wait()
}

// lookUp answers from the cache at once, and has the entry read again if due.
func (n *neighbors) lookUp(key neighborKey, suspect bool) (net.HardwareAddr, error) {
	now := time.Now()
	n.mu.Lock()
	defer n.mu.Unlock()
	if now.Sub(n.pruned) > forgetAfter {
		maps.DeleteFunc(n.entries, func(_ neighborKey, e *neighbor) bool { return !e.queued && now.Sub(e.asked) > forgetAfter })
		n.pruned = now
	}
	entry := n.entries[key]
	if entry == nil {
		entry = &neighbor{fault: errResolving, created: now}
		n.entries[key] = entry
	}
	age := now.Sub(entry.asked)
	if !entry.queued && (age > refreshAfter || age > recheckAfter && (suspect || entry.fault != nil)) {
		select {
		case n.requests <- key:
			entry.queued, entry.asked = true, now
		default:
		}
	}
	return entry.address, entry.fault
}

func (n *neighbors) refresh(key neighborKey) {
	started := time.Now()
	address, err := n.resolve(key)
	n.mu.Lock()
	defer n.mu.Unlock()
	entry := n.entries[key]
	entry.queued = false
	switch {
	case !errors.Is(err, errResolving):
		entry.address, entry.fault = address, err
	case errors.Is(entry.fault, errResolving) && started.Sub(entry.created) > resolveWait:
		entry.fault = errSilent(key)
	}
}

func errSilent(key neighborKey) error {
	return fmt.Errorf("next hop %s does not answer neighbor discovery", key.address)
}

// resolve reads one neighbor. Probes bypass the kernel's table, so it also
// asks the kernel to find or confirm the entry as real traffic would.
func (n *neighbors) resolve(key neighborKey) (net.HardwareAddr, error) {
	found, err := n.get(key)
	if err != nil || found.State&nudUsable == 0 {
		if plain, err := n.hasNoAddresses(key.link); plain || err != nil {
			return nil, err
		}
	}
	// Marking an entry as used would clear these flags.
	managed := found.Flags&unix.NTF_EXT_LEARNED != 0 || found.FlagsExt != 0
	if found.State&^(unix.NUD_STALE|unix.NUD_FAILED) == 0 && !managed {
		if _, err := n.ask(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_ACK, key, unix.NTF_USE); err != nil && found.State != unix.NUD_STALE {
			return nil, fmt.Errorf("resolving next hop %s: %w", key.address, err)
		}
	}
	switch {
	case found.State&nudUsable != 0:
		return found.HardwareAddr, nil
	case found.State == unix.NUD_FAILED:
		return nil, errSilent(key)
	}
	return nil, errResolving
}

func (n *neighbors) get(key neighborKey) (netlink.Neigh, error) {
	replies, err := n.ask(unix.RTM_GETNEIGH, 0, key, 0)
	if err != nil || len(replies) == 0 {
		return netlink.Neigh{}, err
	}
	found, err := netlink.NeighDeserialize(replies[0])
	if err != nil {
		return netlink.Neigh{}, err
	}
	return *found, nil
}

func (n *neighbors) ask(kind, flags int, key neighborKey, entryFlags uint8) ([][]byte, error) {
	family := uint8(unix.AF_INET6)
	if key.address.Is4() {
		family = unix.AF_INET
	}
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = n.sockets
	request.AddData(&netlink.Ndmsg{Family: family, Index: uint32(key.link), Flags: entryFlags})
	request.AddData(nl.NewRtAttr(unix.NDA_DST, key.address.AsSlice()))
	return request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
}

// hasNoAddresses reports whether a link, such as a tunnel, needs no neighbors.
func (n *neighbors) hasNoAddresses(link int) (bool, error) {
	message := nl.NewIfInfomsg(unix.AF_UNSPEC)
	message.Index = int32(link)
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, 0)
	request.Sockets = n.sockets
	request.AddData(message)
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil {
		return false, fmt.Errorf("reading interface %d: %w", link, err)
	}
	const plain = unix.IFF_NOARP | unix.IFF_LOOPBACK | unix.IFF_POINTOPOINT
	return len(replies) > 0 && nl.DeserializeIfInfomsg(replies[0]).Flags&plain != 0, nil
}
