// Package listen keeps TCP listeners that a reload can move, and that wait for
// an address or a link which is not there yet.
package listen

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/txn"
)

// How often a listener looks for its address while it has a problem, and otherwise.
const (
	retryInterval = 200 * time.Millisecond
	checkInterval = time.Second
)

// Settings say where to listen. The zero value is off.
type Settings struct {
	// Address is [::] for every address of both families. Port 0 is any port.
	Address netip.AddrPort
	// MD5Keys are the TCP-MD5 keys of peers, by address without zone. None is empty.
	MD5Keys map[netip.Addr]string
}

// Listener is a [net.Listener] whose Accept follows the committed settings.
// It is safe for concurrent use.
//
// A transaction must prepare every listener of the process, changed or not:
// one may ask for another's port, and it is the other that refuses to give it up.
type Listener struct {
	sockets Switch
	keys    Keys
	log     logrus.FieldLogger

	// The lock of [ports] guards the rest.
	settings Settings
	socket   *socket // nil while off, or while the port or the zone's link is not to be had
	problem  string
	timer    *time.Timer
}

// Keys name the settings that hold a listener's address and, if it has its own, the port.
type Keys struct{ Address, Port string }

func (k Keys) String() string {
	if k.Port == "" {
		return k.Address
	}
	return k.Address + " and " + k.Port
}

// New returns a listener that is off.
func New(keys Keys, log logrus.FieldLogger) *Listener {
	return &Listener{keys: keys, log: log}
}

// Prepare reserves the port, without taking connections on it. An address or a
// link that is missing is no error; see [Listener.Problem].
func (l *Listener) Prepare(settings Settings) (txn.Change, error) {
	settings.Address = canonical(settings.Address)
	ports.Lock()
	defer ports.Unlock()
	next, err := l.reserve(settings)
	if err != nil {
		return txn.Change{}, fmt.Errorf("%s: cannot listen on %s: %w", l.keys, settings.Address, err)
	}
	ports.reserved[l] = next
	return txn.Change{Commit: func() { l.commit(settings, next) }, Abort: func() { l.abort(next) }}, nil
}

func (l *Listener) reserve(settings Settings) (*reservation, error) {
	next := &reservation{address: settings.Address}
	if !next.address.IsValid() {
		return next, nil
	}
	if l.socket != nil && (next.address == l.settings.Address || next.address == l.socket.address) {
		next.address = l.socket.address
		next.unmoved = true
	}
	if err := ports.checkReserved(l, next.address); err != nil {
		return nil, err
	}
	if next.unmoved {
		return next, CheckMD5Keys(next.address.Addr(), settings.MD5Keys)
	}
	if isBroadcast(next.address) {
		return nil, errors.New("it is a broadcast address, to which no TCP client can connect")
	}
	var err error
	next.socket, err = ports.bind(settings)
	if next.socket != nil {
		next.address = next.socket.address
	}
	return next, err
}

func (l *Listener) abort(next *reservation) {
	ports.Lock()
	defer ports.Unlock()
	delete(ports.reserved, l)
	next.socket.close()
}

func (l *Listener) commit(settings Settings, next *reservation) {
	ports.Lock()
	defer ports.Unlock()
	delete(ports.reserved, l)
	if l.sockets.isClosed() {
		next.socket.close()
		return
	}
	ports.vacate(next.address)
	l.settings = settings
	if err := l.adopt(next); err != nil {
		l.closeSocket() // The kernel refuses what it took in Prepare, so follow starts afresh.
	}
	l.follow()
}

func (l *Listener) adopt(next *reservation) error {
	if next.unmoved && l.socket != nil {
		return l.socket.setMD5Keys(l.settings.MD5Keys)
	}
	l.closeSocket()
	if next.socket == nil {
		return nil
	}
	return l.serve(next.socket)
}

// follow brings the socket in line with the settings and the links, and does so again later.
func (l *Listener) follow() {
	address := l.settings.Address
	if !address.IsValid() {
		l.problem = ""
		return
	}
	err := l.open()
	if err == nil {
		err = checkLocal(address.Addr())
	}
	l.report(err)
	switch {
	case err != nil:
		l.followAfter(retryInterval)
	case !address.Addr().IsUnspecified():
		l.followAfter(checkInterval)
	}
}

func (l *Listener) followAfter(delay time.Duration) {
	if l.timer != nil {
		l.timer.Stop()
	}
	l.timer = time.AfterFunc(delay, func() {
		ports.Lock()
		defer ports.Unlock()
		if ports.reserved[l] != nil {
			l.followAfter(retryInterval) // The port may have gone to another listener already.
			return
		}
		l.follow()
	})
}

// open makes sure of a socket. One that is bound to a link dies with it, even
// if another link takes the name.
func (l *Listener) open() error {
	link, err := LinkIndex(l.settings.Address.Addr().Zone())
	if isMissingLink(err) {
		l.closeSocket()
	}
	if err != nil || l.socket != nil && l.socket.link == link {
		return err
	}
	l.closeSocket()
	s, err := bindSocket(l.settings, link)
	if err != nil {
		return err
	}
	return l.serve(s)
}

// serve takes connections from s, or closes it.
func (l *Listener) serve(s *socket) error {
	listener, err := s.listen()
	if err != nil {
		s.close()
		return err
	}
	l.socket = s
	ports.listening[l] = s
	l.sockets.Set(listener)
	return nil
}

func (l *Listener) closeSocket() {
	if l.socket == nil {
		return
	}
	l.sockets.Set(nil)
	l.socket.close()
	l.socket = nil
	delete(ports.listening, l)
}

// report logs a problem once, and its end.
func (l *Listener) report(err error) {
	log := l.log.WithFields(logrus.Fields{"key": l.keys.Address, "address": l.address().String()})
	problem := ""
	if err != nil {
		problem = fmt.Sprintf("%s: not listening on %s yet: %v", l.keys, l.address(), err)
	}
	if problem == l.problem {
		return
	}
	l.problem = problem
	if err != nil {
		log.WithFields(logrus.Fields{"event": "listen.waiting", "reason": err.Error()}).Warn("not listening yet")
	} else {
		log.WithField("event", "listen.ready").Info("listening")
	}
}

// Problem says why no client can connect yet. It is empty if one can, or the listener is off.
func (l *Listener) Problem() string {
	ports.Lock()
	defer ports.Unlock()
	return l.problem
}

// Address is where the listener listens or waits to, and is not valid while it is off.
func (l *Listener) Address() netip.AddrPort {
	ports.Lock()
	defer ports.Unlock()
	return l.address()
}

func (l *Listener) address() netip.AddrPort {
	if l.socket != nil {
		return l.socket.address
	}
	return l.settings.Address
}

// Serves reports whether the listener would still take a connection that it took earlier.
func (l *Listener) Serves(conn net.Conn) bool {
	own, local := l.Address(), canonical(conn.LocalAddr().(*net.TCPAddr).AddrPort())
	return own.Port() == local.Port() && covers(own.Addr().WithZone(""), local.Addr().WithZone(""))
}

// Accept waits for a connection, also while the listener is off.
func (l *Listener) Accept() (net.Conn, error) { return l.sockets.Accept() }

// Addr is part of [net.Listener].
func (l *Listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.Address()) }

// Close frees the port for good. Accepted connections go on.
func (l *Listener) Close() error {
	ports.Lock()
	defer ports.Unlock()
	l.sockets.Close()
	l.closeSocket()
	l.settings = Settings{}
	l.problem = ""
	return nil
}
