package integration

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// clearText is in every datagram of the probes.
const clearText = "readable by anyone on the wire"

// answerWait is how long an answer that must come may take.
const answerWait = 3 * time.Second

// probe is an exchange between the source and the tail. It gives the address
// that the tail saw as the sender's, if it can tell.
type probe struct {
	name string
	run  func(b *bench, to netip.Addr) (netip.Addr, error)
}

var (
	udpProbe  = probe{"UDP", func(b *bench, to netip.Addr) (netip.Addr, error) { return b.echoUDP(to, 100) }}
	allProbes = []probe{
		udpProbe,
		{"fragments", func(b *bench, to netip.Addr) (netip.Addr, error) { return b.echoUDP(to, 4000) }},
		{"ping", (*bench).ping},
		{"UDP for a closed port", (*bench).drawPortUnreachable},
		{"bulk TCP", (*bench).bulkTCP},
	}
)

// probe sends what the set-up forbids, and then runs the probes, whose round
// trips leave the forbidden packets time to show.
func (b *bench) probe(s setUp, probes []probe) (fates, wire) {
	taps := []*lab.Tap{b.A.Tap(b.wireToA, "a"), b.B.Tap("to-headend", "b")}
	if s.inbound {
		taps = append(taps, b.Source.Tap("to-headend", "source"))
	}
	if b.srv6ToA != "" {
		taps = append(taps, b.A.Tap(b.srv6ToA, "decrypted"))
	}
	got := fates{}
	forbidden := b.sendForbidden(s)
	for _, to := range s.destinations() {
		for _, p := range probes {
			got[fmt.Sprintf("%s to %v", p.name, to)] = fateOf(p.run(b, to))
		}
	}
	var seen wire
	for _, tap := range taps {
		seen = append(seen, tap.Packets()...)
		// The kernel takes its time to close a packet socket.
		go tap.Close()
	}
	for _, name := range forbidden {
		got[name] = fate{verdict: "blocked"}
		if i := slices.IndexFunc(seen, func(p lab.Packet) bool { return bytes.Contains(p.Frame, []byte(name)) }); i >= 0 {
			got[name] = fate{verdict: "leaked", cause: fmt.Errorf("on %q", seen[i].Path())}
		}
	}
	return got, seen
}

func fateOf(sender netip.Addr, err error) fate {
	if err != nil {
		return fate{verdict: "lost", cause: err}
	}
	arrived := fate{verdict: "arrived"}
	if sender.IsValid() {
		arrived.sender = sender.String()
	}
	// Masquerading takes an address of the link that a packet leaves by.
	if slices.Contains([]string{"192.0.2.1", "10.0.10.1", "10.0.11.1", "fc00::1", "2001:db8:a::1", "2001:db8:b::1"}, arrived.sender) {
		arrived.sender = "the headend"
	}
	return arrived
}

// sendForbidden sends one packet of each protocol where none may go. A packet's
// data is its name, and the names are returned.
func (b *bench) sendForbidden(s setUp) (names []string) {
	for _, flow := range s.forbidden() {
		from := b.Source
		if flow.Destination == lab.Source4 || flow.Destination == lab.Source6 {
			from = b.Tail
		}
		name := func(protocol string) []byte {
			names = append(names, fmt.Sprintf("forbidden %s to %v", protocol, flow.Destination))
			return []byte(names[len(names)-1])
		}
		flow.SourcePort = b.freshPort()
		flow.ID = flow.SourcePort
		const ethernet, cut = 14, 128
		large := flow
		large.Size = 400
		datagram := large.UDP(name("fragment"))
		sendRaw(from, flow.Destination,
			flow.IP(lab.ProtocolTCP, tcpSYN(flow, name("TCP"))),
			flow.IP(lab.ProtocolUDP, flow.UDP(name("UDP"))),
			echoRequest(flow, 1, name("ICMP"))[ethernet:],
			flow.Fragment(0, true, datagram[:cut]),
			flow.Fragment(cut, false, datagram[cut:]))
	}
	return names
}

// tcpSYN is the segment of RFC 9293 section 3.1 that opens a connection, with data.
func tcpSYN(flow lab.Flow, data []byte) []byte {
	const offset, syn = 5 << 4, 2
	segment := []byte{byte(flow.SourcePort >> 8), byte(flow.SourcePort), 0, 80, 1, 2, 3, 4, 0, 0, 0, 0, offset, syn, 0xff, 0xff, 0, 0, 0, 0}
	segment = append(segment, data...)
	sum := lab.Checksum(flow.PseudoHeader(lab.ProtocolTCP, len(segment)), segment)
	segment[16], segment[17] = byte(sum>>8), byte(sum)
	return segment
}

// sendRaw has a node route whole IP packets.
func sendRaw(from *lab.Node, to netip.Addr, packets ...[]byte) {
	from.Do(func() error {
		conn, err := net.Dial(familyOf(to, "ip")+":255", to.String())
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, packet := range packets {
			if _, err := conn.Write(packet); err != nil {
				return err
			}
		}
		return nil
	})
}

// familyOf gives a network such as "udp" the address's family.
func familyOf(address netip.Addr, network string) string {
	if address.Is4() {
		return network + "4"
	}
	return network + "6"
}

func setOption(conn syscall.Conn, level, option, value int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refusal error
	err = raw.Control(func(fd uintptr) { refusal = unix.SetsockoptInt(int(fd), level, option, value) })
	return cmp.Or(err, refusal)
}

// listenUDP opens a socket on a node. A large datagram of its own needs no path
// MTU discovery: IPv4 is cut to the link's MTU without DF, and IPv6 to 1280.
func listenUDP(node *lab.Node, local netip.AddrPort) (conn *net.UDPConn) {
	node.Do(func() (err error) {
		conn, err = net.ListenUDP(familyOf(local.Addr(), "udp"), net.UDPAddrFromAddrPort(local))
		if err != nil {
			return err
		}
		err = conn.SetDeadline(time.Now().Add(answerWait))
		if local.Addr().Is4() {
			return cmp.Or(err, setOption(conn, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT))
		}
		return cmp.Or(err, setOption(conn, unix.IPPROTO_IPV6, unix.IPV6_MTU, 1280))
	})
	return conn
}

func portOf(conn *net.UDPConn) uint16 { return conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// ends are the addresses of the source and the tail in an address's family.
func ends(family netip.Addr) (source, destination netip.Addr) {
	if family.Is4() {
		return lab.Source4, lab.Destination4
	}
	return lab.Source6, lab.Destination6
}

// receive reads one datagram, which must be the wanted one.
func receive(conn *net.UDPConn, want []byte) (netip.AddrPort, error) {
	got := make([]byte, len(want)+1)
	n, sender, err := conn.ReadFromUDPAddrPort(got)
	if err == nil && !bytes.Equal(got[:n], want) {
		err = fmt.Errorf("%d bytes arrived that are not the %d sent", n, len(want))
	}
	return sender, err
}

func (b *bench) echoUDP(to netip.Addr, size int) (netip.Addr, error) {
	source, destination := ends(to)
	server := listenUDP(b.Tail, netip.AddrPortFrom(destination, 0))
	defer server.Close()
	client := listenUDP(b.Source, netip.AddrPortFrom(source, 0))
	defer client.Close()
	service := netip.AddrPortFrom(to, portOf(server))
	data := bytes.Repeat([]byte(clearText), size/len(clearText))

	if _, err := client.WriteToUDPAddrPort(data, service); err != nil {
		return netip.Addr{}, err
	}
	sender, err := receive(server, data)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("the request: %w", err)
	}
	if _, err := server.WriteToUDPAddrPort(data, sender); err != nil {
		return netip.Addr{}, err
	}
	replier, err := receive(client, data)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("the reply: %w", err)
	}
	if replier != service {
		return netip.Addr{}, fmt.Errorf("the reply came from %v, not %v", replier, service)
	}
	return sender.Addr(), nil
}

// dial connects from the source's own address, whatever links it has.
func (b *bench) dial(network, address string, local net.Addr) (conn net.Conn) {
	b.Source.Do(func() (err error) {
		conn, err = (&net.Dialer{LocalAddr: local}).Dial(network, address)
		if err != nil {
			return err
		}
		return conn.SetDeadline(time.Now().Add(answerWait))
	})
	return conn
}

func (b *bench) ping(to netip.Addr) (netip.Addr, error) {
	source, _ := ends(to)
	network, request, reply := "ip4:1", byte(8), byte(0)
	if to.Is6() {
		network, request, reply = "ip6:58", 128, 129
	}
	conn := b.dial(network, to.String(), &net.IPAddr{IP: source.AsSlice()}).(*net.IPConn)
	defer conn.Close()
	id := b.freshPort()
	echo := append([]byte{request, 0, 0, 0, byte(id >> 8), byte(id), 0, 1}, clearText...)
	if to.Is4() {
		sum := lab.Checksum(echo)
		echo[2], echo[3] = byte(sum>>8), byte(sum)
	}
	_, err := conn.Write(echo)
	for got := make([]byte, 1500); err == nil; {
		var n int
		n, _, err = conn.ReadFrom(got)
		if n == len(echo) && got[0] == reply && bytes.Equal(got[4:n], echo[4:]) {
			break
		}
	}
	return netip.Addr{}, err
}

// A firewall and NAT must relate the tail's ICMP error to the datagram.
func (b *bench) drawPortUnreachable(to netip.Addr) (netip.Addr, error) {
	const closedPort = 9
	source, _ := ends(to)
	conn := b.dial("udp", netip.AddrPortFrom(to, closedPort).String(), &net.UDPAddr{IP: source.AsSlice()})
	defer conn.Close()
	_, err := conn.Write([]byte(clearText))
	if err == nil {
		_, err = conn.Read(make([]byte, 1))
	}
	if errors.Is(err, unix.ECONNREFUSED) {
		return netip.Addr{}, nil
	}
	return netip.Addr{}, cmp.Or(err, os.ErrInvalid)
}

func (b *bench) bulkTCP(to netip.Addr) (netip.Addr, error) {
	transfer, err := b.TryBulkTCP(b.Source, to, bulkSize()/16)
	return transfer.Source, err
}

// wire is what left the headend during some probes.
type wire []lab.Packet

var steeredPrefixes = []netip.Prefix{netip.MustParsePrefix("2001:db8:e::/64"), netip.MustParsePrefix("198.18.0.0/24")}

// follows checks that each steered prefix was seen, and on one path alone.
func (w wire) follows(path string) error {
	for _, prefix := range steeredPrefixes {
		paths := map[string]int{}
		for _, p := range w {
			if inner, _ := lab.ParseHeader(p.Inner); prefix.Contains(inner.Destination) {
				if p.Link == "decrypted" {
					p.Link = "a"
				}
				paths[p.Path()]++
			}
		}
		if len(paths) != 1 || paths[path] == 0 {
			return fmt.Errorf("packets for %v took %v, want %q alone", prefix, paths, path)
		}
	}
	return nil
}

// hides checks that nothing could be read on the headend's links, if IPsec is to see to that.
func (w wire) hides(encrypted bool) error {
	for _, p := range w {
		inner, _ := lab.ParseHeader(p.Inner)
		readable := bytes.Contains(p.Frame, []byte(clearText)) || inner.Protocol == lab.ProtocolTCP
		if encrypted && readable && p.Link != "decrypted" {
			return fmt.Errorf("clear text on the link to %s: %x", p.Link, p.Frame[:min(len(p.Frame), 200)])
		}
	}
	return nil
}
