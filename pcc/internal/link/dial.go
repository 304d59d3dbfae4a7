// Package link is one PCEP connection as RFC 5440 Appendix A has it: TCP with
// its protection, the exchange of Opens, the keepalive and dead timers, and a
// bounded queue of output. It knows nothing of LSPs.
package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"

	"github.com/pccd/pccd/internal/linkname"
)

// The timers that RFC 5440 and RFC 8253 fix or advise.
const (
	connectWait  = time.Minute
	startTLSWait = time.Minute
	openWait     = time.Minute
	keepWait     = time.Minute
)

// Target says where to connect, and how.
type Target struct {
	Address, Source netip.AddrPort
	MD5Key          string
}

// Dialer opens the TCP connection to a target.
type Dialer func(ctx context.Context, target Target) (net.Conn, error)

// errSelf comes of TCP's simultaneous open, when nothing listens on a local
// address and the source port is the destination port.
var errSelf = errors.New("connected to itself: the PCE's address is one of this machine's, and no PCE listens there")

// Dial is the [Dialer] for real sockets.
func Dial(ctx context.Context, target Target) (net.Conn, error) {
	address, err := withLinkIndex(target.Address)
	if err != nil {
		return nil, err
	}
	source, err := withLinkIndex(target.Source)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: connectWait}
	dialer.SetMultipathTCP(false)
	if source.Addr().IsValid() || source.Port() != 0 {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(source)
	}
	dialer.Control = func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = configureSocket(int(fd), target) })
		return errors.Join(controlErr, err)
	}
	conn, err := dialer.DialContext(ctx, "tcp", address.String())
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && target.MD5Key != "" {
		return nil, fmt.Errorf("%w (a wrong TCP-MD5 key looks like this too)", err)
	}
	if err != nil {
		return nil, err
	}
	if addressOf(conn.LocalAddr()) == addressOf(conn.RemoteAddr()) {
		conn.Close()
		return nil, errSelf
	}
	return conn, nil
}

// withLinkIndex looks a zone up afresh. Package net would keep the index of a
// link that was deleted and made again, and take an unknown name for no zone.
func withLinkIndex(address netip.AddrPort) (netip.AddrPort, error) {
	zone := address.Addr().Zone()
	if zone == "" {
		return address, nil
	}
	index, err := linkname.Index(zone)
	if number, notNumber := strconv.Atoi(zone); err != nil && notNumber == nil {
		index = number
		_, err = net.InterfaceByIndex(index)
	}
	if err != nil {
		return address, fmt.Errorf("find the link of %s: %w", address.Addr(), err)
	}
	return netip.AddrPortFrom(address.Addr().WithZone(strconv.Itoa(index)), address.Port()), nil
}

func addressOf(address net.Addr) netip.AddrPort {
	tcp, ok := address.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), uint16(tcp.Port))
}
