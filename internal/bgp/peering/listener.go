package peering

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/internal/listen"
	"github.com/pccd/pccd/internal/txn"
)

const (
	// acceptPause keeps a lack of file descriptors from becoming a busy loop.
	acceptPause = 100 * time.Millisecond
	// refusalLogInterval is the least time between two log lines about refused connections.
	refusalLogInterval = 10 * time.Second
)

// Peers are the neighbors that may connect, by address. A link-local one has a zone.
type Peers map[netip.Addr]*Peer

// Listener hands incoming connections to their peers.
type Listener struct {
	socket *listen.Listener
	log    logrus.FieldLogger
	peers  atomic.Pointer[Peers]
}

// NewListener returns a listener without a socket.
func NewListener(log logrus.FieldLogger) *Listener {
	l := &Listener{socket: listen.New(listen.Keys{Address: "bgp.listen_address", Port: "listen_port"}, log), log: log}
	l.peers.Store(&Peers{})
	return l
}

// Prepare reserves the port and tries the peers' TCP-MD5 keys. The zero Addr
// stands for every address, and port 0 for no socket.
func (l *Listener) Prepare(address netip.AddrPort, peers Peers) (txn.Change, error) {
	settings, err := peers.listenSettings(address)
	if err != nil {
		return txn.Change{}, err
	}
	socket, err := l.socket.Prepare(settings)
	if err != nil {
		return txn.Change{}, err
	}
	commit := func() {
		l.peers.Store(&peers)
		socket.Commit()
	}
	return txn.Change{Commit: commit, Abort: socket.Abort}, nil
}

func (p Peers) listenSettings(address netip.AddrPort) (settings listen.Settings, err error) {
	if address.Port() == 0 {
		return settings, nil
	}
	if !address.Addr().IsValid() {
		address = netip.AddrPortFrom(netip.IPv6Unspecified(), address.Port())
	}
	keys, err := p.md5Keys(address.Addr())
	return listen.Settings{Address: address, MD5Keys: keys}, err
}

// md5Keys are the keys for a socket on a local address. Linux finds a key by the
// peer's address alone, so peers that differ only in their zone must agree.
func (p Peers) md5Keys(local netip.Addr) (map[netip.Addr]string, error) {
	keys, first := map[netip.Addr]string{}, map[netip.Addr]netip.Addr{}
	for _, address := range slices.SortedFunc(maps.Keys(p), netip.Addr.Compare) {
		if !canReach(address, local) {
			continue
		}
		bare, key := address.WithZone(""), p[address].settings.MD5Key
		if other, shared := first[bare]; shared && key != keys[bare] {
			return nil, fmt.Errorf("bgp.neighbors: %s and %s differ in md5_key_file, but a listening socket has one TCP-MD5 key for %s; "+
				"give them one key, or set a listen_address on one link", other, address, bare)
		}
		first[bare] = address
		if key != "" {
			keys[bare] = key
		}
	}
	return keys, nil
}

// canReach is false for a peer whose connections never come to a socket on a local address.
func canReach(peer, local netip.Addr) bool {
	if local.Is4() {
		return peer.Is4()
	}
	return local.Zone() == "" || peer.Zone() == "" || listen.SameLink(local.Zone(), peer.Zone())
}

// Problem says why no neighbor can connect yet, or is empty.
func (l *Listener) Problem() string { return l.socket.Problem() }

// Run accepts until the listener is closed, and returns when the connections
// that it accepted have ended too.
func (l *Listener) Run() {
	var connections sync.WaitGroup
	defer connections.Wait()
	refusals := rate.Sometimes{Interval: refusalLogInterval}
	for {
		tcp, err := l.socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		peer, err := l.peers.Load().find(tcp.(*net.TCPConn))
		if err == nil {
			connections.Go(func() { peer.serve(tcp, false) })
			continue
		}
		tcp.Close()
		refusals.Do(func() {
			l.log.WithFields(logrus.Fields{"event": "bgp.error", "address": addressOf(tcp.RemoteAddr()), "reason": err.Error()}).Warn("BGP connection refused")
		})
	}
}

// find returns the peer that made a connection, or why it is refused.
func (p Peers) find(tcp *net.TCPConn) (*Peer, error) {
	remote, local := addressOf(tcp.RemoteAddr()).WithZone(""), addressOf(tcp.LocalAddr())
	for address, peer := range p {
		if address.WithZone("") != remote || address.Is6() && address.IsLinkLocalUnicast() && !isOnLink(address, linkOf(tcp)) {
			continue
		}
		if want := peer.settings.LocalAddress; want.IsValid() && want.WithZone("") != local.WithZone("") {
			return nil, fmt.Errorf("it connected to %s, not to %s", local, want)
		}
		return peer, nil
	}
	return nil, errors.New("it is not a configured neighbor")
}

// Close frees the port. Sessions go on.
func (l *Listener) Close() { l.socket.Close() }

func addressOf(address net.Addr) netip.Addr { return address.(*net.TCPAddr).AddrPort().Addr().Unmap() }

func isOnLink(address netip.Addr, link uint32) bool {
	index, err := listen.LinkIndex(address.Zone())
	return err == nil && index == link
}

// linkOf is the index of the link of a connection from a link-local address.
// The zone that package net gives may be a name that the link no longer has.
func linkOf(tcp *net.TCPConn) (index uint32) {
	raw, err := tcp.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) {
		name, _ := unix.Getpeername(int(fd))
		if name, ok := name.(*unix.SockaddrInet6); ok {
			index = name.ZoneId
		}
	})
	return index
}
