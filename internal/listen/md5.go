package listen

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/jwhited/corebgp"
	"golang.org/x/sys/unix"
)

// SetMD5Key gives a socket the TCP-MD5 key of a peer (RFC 2385). An empty key removes it.
func SetMD5Key(fd int, peer netip.Addr, key string) error {
	err := corebgp.SetTCPMD5Signature(fd, peer, uint8(peer.BitLen()), key)
	if errors.Is(err, unix.ENOPROTOOPT) {
		err = errors.New("this kernel is built without CONFIG_TCP_MD5SIG")
	}
	if err != nil {
		return fmt.Errorf("cannot set the TCP-MD5 key for %s: %w", peer, err)
	}
	return nil
}

// CheckMD5Keys tries keys on a spare socket of local's family.
func CheckMD5Keys(local netip.Addr, keys map[netip.Addr]string) error {
	if len(keys) == 0 {
		return nil
	}
	spare, err := newSocket(netip.AddrPortFrom(local, 0), 0)
	if err != nil {
		return err
	}
	defer spare.close()
	return spare.setMD5Keys(keys)
}

// setMD5Keys removes before it adds, so that a socket in use needs no more
// memory for its keys than the spare one did.
func (s *socket) setMD5Keys(keys map[netip.Addr]string) error {
	for peer := range s.md5Keys {
		if keys[peer] == "" {
			if err := s.setMD5Key(peer, ""); err != nil {
				return err
			}
		}
	}
	for peer, key := range keys {
		if key != s.md5Keys[peer] {
			if err := s.setMD5Key(peer, key); err != nil {
				return err
			}
		}
	}
	s.md5Keys = keys
	return nil
}

func (s *socket) setMD5Key(peer netip.Addr, key string) error {
	if peer.Is6() && s.address.Addr().Is4() {
		return nil // The peer cannot reach this socket.
	}
	return SetMD5Key(s.fd, peer, key)
}
