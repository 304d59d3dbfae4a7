package link

import (
	"fmt"

	"golang.org/x/sys/unix"
)

func configureSocket(fd int, target Target) error {
	if target.Source.Port() != 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
			return fmt.Errorf("reuse the source port: %w", err)
		}
	}
	if target.MD5Key == "" {
		return nil
	}
	var signature unix.TCPMD5Sig
	signature.Keylen = uint16(copy(signature.Key[:], target.MD5Key))
	// Data starts at the port of a sockaddr; in IPv6 the flow label follows that.
	if peer := target.Address.Addr(); peer.Is4() {
		signature.Addr.Family = unix.AF_INET
		copy(signature.Addr.Data[2:], peer.AsSlice())
	} else {
		signature.Addr.Family = unix.AF_INET6
		copy(signature.Addr.Data[6:], peer.AsSlice())
	}
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &signature); err != nil {
		return fmt.Errorf("set the TCP-MD5 key (the kernel needs CONFIG_TCP_MD5SIG): %w", err)
	}
	return nil
}
