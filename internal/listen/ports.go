package listen

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// ports is one table for the process, as its listeners share the kernel's ports.
var ports = portTable{listening: map[*Listener]*socket{}, reserved: map[*Listener]*reservation{}}

// portTable knows which ports the listeners have, and which they are prepared to have.
type portTable struct {
	sync.Mutex
	listening map[*Listener]*socket
	reserved  map[*Listener]*reservation
}

// reservation is where a listener will be after the commit.
type reservation struct {
	address netip.AddrPort
	// unmoved keeps the listener's socket.
	unmoved bool
	// socket is bound and does not listen. It is nil if the zone's link is
	// missing, or if the port is held by a socket that the commit closes.
	socket *socket
}

// checkReserved refuses an address that another listener will have.
func (t *portTable) checkReserved(l *Listener, address netip.AddrPort) error {
	for other, reserved := range t.reserved {
		if other != l && overlap(address, reserved.address) {
			return fmt.Errorf("%s asks for %s too", other.keys, reserved.address)
		}
	}
	return nil
}

// bind returns the socket of a [reservation], or why the port is not to be had.
func (t *portTable) bind(settings Settings) (*socket, error) {
	link, err := LinkIndex(settings.Address.Addr().Zone())
	if isMissingLink(err) {
		// Any link will do to learn whether the port is forbidden, or taken for every address.
		const loopback = 1
		s, err := t.bindOnLink(settings, loopback)
		s.close()
		return nil, err
	}
	if err != nil {
		return nil, err
	}
	return t.bindOnLink(settings, link)
}

func (t *portTable) bindOnLink(settings Settings, link uint32) (*socket, error) {
	s, err := bindSocket(settings, link)
	if !errors.Is(err, unix.EADDRINUSE) {
		return s, err
	}
	var own []uint64
	for _, s := range t.listening {
		if overlap(settings.Address, s.address) {
			own = append(own, s.inode)
		}
	}
	if len(own) == 0 {
		return nil, err
	}
	// Our own socket is in the way, and may hide another. SO_REUSEPORT would get
	// past ours, but also past a foreign one that has the option.
	return nil, checkForeign(settings.Address, own)
}

// vacate closes the sockets that the transaction under way moves off an address.
func (t *portTable) vacate(address netip.AddrPort) {
	for l, s := range t.listening {
		if t.reserved[l] != nil && overlap(address, s.address) {
			l.closeSocket()
		}
	}
}

// checkForeign fails if a listening socket other than the given ones overlaps an address.
func checkForeign(address netip.AddrPort, ownInodes []uint64) error {
	for _, table := range []string{"/proc/thread-self/net/tcp", "/proc/thread-self/net/tcp6"} {
		sockets, err := listeningSockets(table)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot tell whether it is in use: %w", err)
		}
		for inode, other := range sockets {
			// A socket on [::] that shares its port with ours takes IPv6 only.
			otherFamily := other.Addr() == netip.IPv6Unspecified() && address.Addr().Is4()
			if !slices.Contains(ownInodes, inode) && !otherFamily && overlap(address, other) {
				return unix.EADDRINUSE
			}
		}
	}
	return nil
}

// listeningSockets reads a table in the format of proc_net_tcp, and gives the addresses by inode.
func listeningSockets(table string) (map[uint64]netip.AddrPort, error) {
	const localField, stateField, inodeField, listening = 1, 3, 9, "0A"
	file, err := os.Open(table)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	sockets := map[uint64]netip.AddrPort{}
	lines := bufio.NewScanner(file)
	lines.Scan() // the heading
	for lines.Scan() {
		fields := strings.Fields(lines.Text())
		if len(fields) <= inodeField || fields[stateField] != listening {
			break // Listening sockets come first.
		}
		inode, inodeErr := strconv.ParseUint(fields[inodeField], 10, 64)
		address, addressErr := parseProcAddress(fields[localField])
		if err := errors.Join(inodeErr, addressErr); err != nil {
			return nil, fmt.Errorf("%s: %w", table, err)
		}
		sockets[inode] = address
	}
	return sockets, lines.Err()
}

// parseProcAddress reads ADDRESS:PORT in hexadecimal, the address as 32-bit words in the host's order.
func parseProcAddress(text string) (netip.AddrPort, error) {
	host, portText, _ := strings.Cut(text, ":")
	words, hostErr := hex.DecodeString(host)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	for i := 0; i+4 <= len(words); i += 4 {
		binary.NativeEndian.PutUint32(words[i:], binary.BigEndian.Uint32(words[i:]))
	}
	address, _ := netip.AddrFromSlice(words)
	return netip.AddrPortFrom(address.Unmap(), uint16(port)), errors.Join(hostErr, portErr)
}
