package peering

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"syscall"

	"github.com/pccd/pccd/internal/listen"
)

// CheckMD5Key fails if the kernel would refuse the peer's TCP-MD5 key.
func (p *Peer) CheckMD5Key() error {
	if p.settings.MD5Key == "" {
		return nil
	}
	return listen.CheckMD5Keys(netip.IPv6Unspecified(), map[netip.Addr]string{p.settings.Remote.Addr(): p.settings.MD5Key})
}

// dial returns an error in the operator's words.
func (p *Peer) dial() (net.Conn, error) {
	remote, err := withLinkIndex(p.settings.Remote.Addr())
	if err != nil {
		return nil, err
	}
	local, err := withLinkIndex(p.settings.LocalAddress)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: dialTimeout, Control: p.setMD5Key}
	if local.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))
	}
	tcp, err := dialer.DialContext(p.ctx, "tcp", netip.AddrPortFrom(remote, p.settings.Remote.Port()).String())
	if err != nil {
		return nil, p.explain(err)
	}
	return tcp, nil
}

// withLinkIndex numbers a zone afresh, as its link may have been recreated.
func withLinkIndex(address netip.Addr) (netip.Addr, error) {
	if address.Zone() == "" {
		return address, nil
	}
	index, err := listen.LinkIndex(address.Zone())
	return address.WithZone(strconv.Itoa(int(index))), err
}

func (p *Peer) setMD5Key(_, _ string, socket syscall.RawConn) (err error) {
	if p.settings.MD5Key == "" {
		return nil
	}
	controlErr := socket.Control(func(fd uintptr) { err = listen.SetMD5Key(int(fd), p.settings.Remote.Addr(), p.settings.MD5Key) })
	return errors.Join(controlErr, err)
}

func (p *Peer) explain(dialErr error) error {
	failure, ok := errors.AsType[*net.OpError](dialErr)
	switch {
	case !ok:
		return dialErr
	case failure.Timeout():
		return fmt.Errorf("%s does not answer: it is unreachable, or the two sides differ on the TCP-MD5 key", p.settings.Remote)
	case errors.Is(failure, syscall.EADDRNOTAVAIL) && p.settings.LocalAddress.IsValid():
		return fmt.Errorf("local_address %s is on no interface, or is still tentative", p.settings.LocalAddress)
	}
	return fmt.Errorf("dial tcp %s: %w", p.settings.Remote, failure.Err)
}
