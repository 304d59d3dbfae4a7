package peering

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jwhited/corebgp"
)

// acceptPause keeps a lack of file descriptors from becoming a busy loop.
const acceptPause = 100 * time.Millisecond

// Peers are the neighbours that may connect, by address.
type Peers map[netip.Addr]*Peer

// Listener hands incoming connections to their peers.
type Listener struct {
	address netip.AddrPort
	socket  net.Listener
	raw     syscall.RawConn
	peers   atomic.Pointer[Peers]
}

// Listen opens the socket, with the peers' TCP-MD5 keys in place from the
// start. An address that is the zero Addr stands for all.
func Listen(address netip.AddrPort, peers Peers) (*Listener, error) {
	l := &Listener{address: address}
	l.peers.Store(&peers)
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		return l.changeKeys(socket, nil, peers)
	}}
	config.SetMultipathTCP(false) // such a socket takes no TCP-MD5 key
	network, local := "tcp", fmt.Sprintf(":%d", address.Port())
	if address.Addr().IsValid() {
		local = address.String()
	}
	if address.Addr().Is4() {
		network = "tcp4"
	}
	var err error
	if l.socket, err = config.Listen(context.Background(), network, local); err != nil {
		return nil, err
	}
	if l.raw, err = l.socket.(syscall.Conn).SyscallConn(); err != nil {
		l.socket.Close()
		return nil, err
	}
	return l, nil
}

// Address is the one given to [Listen].
func (l *Listener) Address() netip.AddrPort { return l.address }

// Peers are those that may connect now.
func (l *Listener) Peers() Peers { return *l.peers.Load() }

// SetPeers replaces the peers, or changes nothing and says why.
func (l *Listener) SetPeers(peers Peers) error {
	old := l.Peers()
	if err := l.changeKeys(l.raw, old, peers); err != nil {
		_ = l.changeKeys(l.raw, peers, old) // removing a key that was never set fails harmlessly
		return err
	}
	l.peers.Store(&peers)
	return nil
}

func (l *Listener) changeKeys(socket syscall.RawConn, from, to Peers) (err error) {
	change := func(address netip.Addr) {
		if key := to.key(address); key != from.key(address) && (address.Is4() || !l.address.Addr().Is4()) {
			err = errors.Join(err, setMD5Key(socket, address, key))
		}
	}
	for address := range to {
		change(address)
	}
	for address := range from {
		if to[address] == nil {
			change(address)
		}
	}
	return err
}

func (p Peers) key(address netip.Addr) string {
	if peer := p[address]; peer != nil {
		return peer.settings.MD5Key
	}
	return ""
}

// setMD5Key removes the address's key when given an empty one.
func setMD5Key(socket syscall.RawConn, address netip.Addr, key string) error {
	var optionErr error
	err := socket.Control(func(fd uintptr) {
		optionErr = corebgp.SetTCPMD5Signature(int(fd), address, uint8(address.BitLen()), key)
	})
	if errors.Is(optionErr, syscall.ENOPROTOOPT) {
		optionErr = errors.New("this kernel is built without CONFIG_TCP_MD5SIG")
	}
	if err = errors.Join(err, optionErr); err != nil {
		return fmt.Errorf("cannot set the TCP-MD5 key for %s: %w", address, err)
	}
	return nil
}

// Run accepts until the listener is closed, and returns when the connections
// that it accepted have ended too. It tells refused of each that it turns away.
func (l *Listener) Run(refused func(remote netip.Addr, reason string)) {
	var connections sync.WaitGroup
	defer connections.Wait()
	for {
		tcp, err := l.socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		remote, local := addressOf(tcp.RemoteAddr()), addressOf(tcp.LocalAddr())
		switch peer := l.Peers()[remote]; {
		case peer == nil:
			tcp.Close()
			refused(remote, "it is not a configured neighbor")
		case peer.settings.LocalAddress.IsValid() && peer.settings.LocalAddress != local:
			tcp.Close()
			refused(remote, fmt.Sprintf("it connected to %s, not to %s", local, peer.settings.LocalAddress))
		default:
			connections.Go(func() { peer.serve(tcp, false) })
		}
	}
}

// Close frees the port. Sessions go on.
func (l *Listener) Close() { l.socket.Close() }

func addressOf(address net.Addr) netip.Addr { return address.(*net.TCPAddr).AddrPort().Addr().Unmap() }
