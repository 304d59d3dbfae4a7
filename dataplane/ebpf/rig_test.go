package ebpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

// A rig is a router in a namespace of its own. Frames are written to "source"
// and arrive on "in"; what leaves by "in", "to-a" or "to-b" is read at the far end.
// Everything under 2001:db8:e::/48 and 198.18.0.0/15 is steered.
type rig struct {
	*Datapath
	t      *testing.T
	node   *lab.Node
	hook   string
	socket int
	// ownPins is set once /sys/fs/bpf is the test's own.
	ownPins bool
}

// The hooks that can carry a packet.
const (
	viaDevice = "device"
	viaTunnel = "tunnel"
	viaXDP    = "xdp"
	viaGroup  = "group"
)

// The links' indexes. Each far end has the next one.
const (
	linkIn     = 10
	linkA      = 20
	linkB      = 30
	linkDevice = 40
)

const rigTopology = `link add in index 10 address 02:00:00:00:01:05 type veth peer name source index 11
link add to-a index 20 address 02:00:00:00:01:0a type veth peer name far-a index 21
link add to-b index 30 address 02:00:00:00:01:0b type veth peer name far-b index 31
link set in up
link set to-a up
link set to-b up
link set source up
link set far-a up
link set far-b up
address add 2001:db8:5::1/64 dev in nodad
address add 10.0.5.1/24 dev in
address add fd00:a::1/64 dev to-a nodad
address add 10.0.10.1/24 dev to-a
address add fd00:b::1/64 dev to-b nodad
address add 10.0.11.1/24 dev to-b
neighbor add 2001:db8:5::2 dev in lladdr 02:00:00:00:05:01
neighbor add 10.0.5.2 dev in lladdr 02:00:00:00:05:01
neighbor add fd00:a::2 dev to-a lladdr 02:00:00:00:0a:01
neighbor add 10.0.10.2 dev to-a lladdr 02:00:00:00:0a:01
neighbor add fd00:b::2 dev to-b lladdr 02:00:00:00:0b:01
neighbor add 10.0.11.2 dev to-b lladdr 02:00:00:00:0b:01
route add fc00:a::/32 via fd00:a::2
route add fc00:b::/32 via fd00:b::2
route add fc00:c::/32 nexthop via fd00:a::2 nexthop via fd00:b::2
route add 2001:db8:ff::/48 via fd00:b::2`

var (
	testKey  = policy.Key{Color: 100, Endpoint: netip.MustParseAddr("fc00:e::1")}
	steered  = []netip.Prefix{netip.MustParsePrefix("2001:db8:e::/48"), netip.MustParsePrefix("198.18.0.0/15")}
	flow6    = lab.Flow{Source: lab.Source6, Destination: lab.Destination6, SourcePort: 1234}
	flow4    = lab.Flow{Source: lab.Source4, Destination: lab.Destination4, SourcePort: 1234}
	families = []lab.Flow{flow6, flow4}
	tag      = []byte("twelve bytes")

	linkKeyIn = objects.BPFLinkKey{Index: linkIn}
)

func must(t testing.TB, err error) {
	t.Helper()
	if verifier, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		t.Fatalf("%-12v", verifier)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func testConfig() dataplane.Config {
	config := dataplane.Config{
		Source: netip.MustParseAddr("fc00:1111:2222:3333:4444:5555:6666:7777"), HashSeed: 7,
		Limits: policy.Limits{Policies: 64, Routes: 256},
	}
	config.DSCPClass[46], config.DSCPClass[10], config.TCClass[5] = 5, 1, 5
	return config
}

// newTables gives a datapath with no links. It moves the test's goroutine to the
// namespace for good.
func newTables(t *testing.T, config dataplane.Config) *rig {
	t.Helper()
	r := &rig{t: t, node: lab.NewNode(t)}
	handle, err := netns.GetFromName(r.node.Name)
	must(t, err)
	defer handle.Close()
	runtime.LockOSThread()
	must(t, netns.Set(handle))
	r.Datapath, err = Open(config)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(r.Close(), Cleanup())) })
	return r
}

func newRig(t *testing.T, hook string) *rig {
	t.Helper()
	if hook == viaGroup {
		lab.Need(t, lab.HasSeg6(), "seg6")
	}
	config := testConfig()
	config.XDP = hook == viaXDP
	r := newTables(t, config)
	r.hook = hook
	// On one CPU, packets keep their order.
	var allowed, one unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	must(t, unix.SchedSetaffinity(0, &one))

	r.node.SetSysctl("net/ipv6/conf/all/forwarding", "1")
	r.node.SetSysctl("net/ipv4/ip_forward", "1")
	r.node.SetSysctl("net/ipv4/conf/*/rp_filter", "0")
	r.node.SetSysctl("net/ipv?/fib_multipath_hash_policy", "1")
	r.node.IP(strings.Split(rigTopology, "\n")...)
	if hook == viaXDP {
		r.node.SetOffload("far-a", lab.GRO, true)
		r.node.SetOffload("far-b", lab.GRO, true)
	}
	if r.usesDevice() {
		r.addDevice()
	}
	r.openSocket()
	r.attach()
	for _, first := range []string{"fc00:a::1", "fc00:b::1"} {
		must(t, r.SetHops(segments(first)[0], []Hop{{Interface: linkA}}))
	}
	if hook != viaGroup {
		r.steer(Route{Kind: Tunnel}, steered...)
	}
	return r
}

func eachHook(t *testing.T, test func(*testing.T, *rig), hooks ...string) {
	for _, hook := range hooks {
		t.Run(hook, func(t *testing.T) {
			t.Parallel()
			test(t, newRig(t, hook))
		})
	}
}

func (r *rig) attach() (repaired int) {
	r.t.Helper()
	if r.usesDevice() {
		_, err := r.AttachDevice(linkDevice, linkDevice+1)
		must(r.t, err)
		r.SetStackLink(linkDevice + 1)
	}
	report, repaired := r.Attach([]Interface{
		{Index: linkIn, Ingress: true},
		{Index: linkA, Underlay: true, Egress: r.hook == viaGroup},
		{Index: linkB, Underlay: true, Egress: r.hook == viaGroup},
	})
	for _, attachment := range report {
		if attachment.Error != "" {
			r.t.Fatalf("%+v", attachment)
		}
	}
	return repaired
}

// steer mirrors routes and, for tunnels, puts them in the kernel.
func (r *rig) steer(route Route, prefixes ...netip.Prefix) {
	r.t.Helper()
	for _, prefix := range prefixes {
		route.Destination, route.Policy = Destination{unix.RT_TABLE_MAIN, prefix}, testKey
		must(r.t, errors.Join(r.Steer([]Route{route})...))
		if route.Kind != Tunnel && route.Kind != TunnelBinding {
			continue
		}
		if r.usesDevice() {
			r.routeToDevice(prefix, Entrance{Binding: route.Kind == TunnelBinding, PlainMark: route.ClassMark})
			continue
		}
		program, err := r.Tunnel(unix.RT_TABLE_MAIN)
		must(r.t, err)
		r.routeTo(program, netlink.Route{}, prefix)
	}
}

// XDP leaves to the device what it does not send.
func (r *rig) usesDevice() bool { return r.hook == viaDevice || r.hook == viaXDP }

func (r *rig) addDevice() {
	r.t.Helper()
	r.node.IP("link add pccd0 index 40 mtu 65535 type veth peer name pccd0p index 41 mtu 65535 address 02:70:63:63:64:01",
		"link set pccd0 arp off up", "link set pccd0p arp off up")
	r.node.Run("ethtool", "-K", "pccd0", "tso", "off", "tx-udp-segmentation", "off")
}

func (r *rig) routeToDevice(prefix netip.Prefix, entrance Entrance) {
	r.t.Helper()
	key, err := r.TunnelKey(testKey, entrance)
	must(r.t, err)
	r.node.IP(fmt.Sprintf("route replace %s encap ip6 id %d src %s via inet6 fe80::1 dev pccd0", prefix, key.ID, key.Source))
}

// programEncap has its own Encode, as the library's writes a global and so
// races between parallel tests.
type programEncap struct {
	netlink.BpfEncap
	program Program
}

func (e *programEncap) Encode() ([]byte, error) {
	transmit := nl.NewRtAttr(nl.LWT_BPF_XMIT, nil)
	transmit.AddRtAttr(nl.LWT_BPF_PROG_FD, nl.Uint32Attr(uint32(e.program.FD)))
	transmit.AddRtAttr(nl.LWT_BPF_PROG_NAME, nl.ZeroTerminated(e.program.Name))
	return transmit.Serialize(), nil
}

func (r *rig) routeTo(program Program, route netlink.Route, prefix netip.Prefix) {
	r.t.Helper()
	route.Encap, route.LinkIndex, route.Gw = &programEncap{program: program}, linkB, net.ParseIP("fd00:b::2")
	route.Dst = &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	if prefix.Addr().Is4() {
		route.Gw = net.ParseIP("10.0.11.2")
	}
	must(r.t, netlink.RouteReplace(&route))
}

func segments(texts ...string) (list []policy.Segment) {
	for _, text := range texts {
		segment, err := policy.ParseSegment(text)
		if err != nil {
			panic(err)
		}
		list = append(list, segment)
	}
	return list
}

func member(key policy.ListKey, weight uint64, texts ...string) Member {
	return Member{Member: policy.Member{Key: key, Weight: weight, Segments: segments(texts...)}}
}

func (m Member) inClass(class uint8) Member {
	m.Class = class
	return m
}

func (r *rig) set(members ...Member) {
	r.t.Helper()
	must(r.t, r.SetPolicy(Policy{Key: testKey, Members: members}))
}

func (r *rig) choose(flow lab.Flow) Choice {
	r.t.Helper()
	choice, err := r.Select(testKey, dataplane.Flow{
		Source: flow.Source, Destination: flow.Destination, Protocol: lab.ProtocolUDP,
		SourcePort: flow.SourcePort, DestinationPort: lab.SinkPort, DSCP: flow.DSCP,
	})
	must(r.t, err)
	return choice
}

func (r *rig) openSocket() {
	var err error
	everything := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, unix.ETH_P_ALL))
	r.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, int(everything))
	must(r.t, err)
	r.t.Cleanup(func() { unix.Close(r.socket) })
	patience := unix.NsecToTimeval(int64(lab.Patience))
	must(r.t, errors.Join(
		unix.SetsockoptTimeval(r.socket, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &patience),
		unix.SetsockoptInt(r.socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
		unix.SetsockoptInt(r.socket, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(r.socket, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)))
}

// offload is struct virtio_net_hdr: the work that a sender leaves to its device.
type offload struct {
	NeedsChecksum, GSOType                                uint8
	HeaderLen, SegmentSize, ChecksumStart, ChecksumOffset uint16
}

func (r *rig) write(left offload, frame []byte) {
	r.t.Helper()
	message, err := binary.Append(nil, binary.NativeEndian, left)
	must(r.t, err)
	must(r.t, unix.Sendto(r.socket, append(message, frame...), 0, &unix.SockaddrLinklayer{Ifindex: linkIn + 1}))
}

// read returns the next frame that the router sent to a neighbor.
func (r *rig) read() lab.Packet {
	r.t.Helper()
	var buffer [1 << 14]byte
	for {
		size, from, err := unix.Recvfrom(r.socket, buffer[:], 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			r.t.Fatalf("no packet came (%v); events: %v", err, r.Events())
		}
		frame := buffer[binary.Size(offload{}):size]
		link := map[int]string{linkIn + 1: "in", linkA + 1: "a", linkB + 1: "b"}[from.(*unix.SockaddrLinklayer).Ifindex]
		if link != "" && bytes.HasPrefix(frame, []byte{2, 0, 0, 0}) {
			packet := lab.Parse(bytes.Clone(frame))
			packet.Link = link
			return packet
		}
	}
}

// send returns the one frame that a frame must lead to.
func (r *rig) send(frame []byte) lab.Packet {
	r.t.Helper()
	r.write(offload{}, frame)
	return r.read()
}

// settle returns all that is sent before a plainly routed packet gets through.
func (r *rig) settle() (packets []lab.Packet) {
	r.t.Helper()
	last := lab.Flow{Source: lab.Source6, Destination: netip.MustParseAddr("2001:db8:ff::1")}
	r.write(offload{}, last.Frame([]byte("end of batch")))
	for {
		packet := r.read()
		if bytes.HasSuffix(packet.Frame, []byte("end of batch")) {
			return packets
		}
		packets = append(packets, packet)
	}
}

// wantDropped sends a frame that must raise only this event, or none if it is "".
func (r *rig) wantDropped(frame []byte, event string) {
	r.t.Helper()
	before := r.Events()
	r.write(offload{}, frame)
	if sent := r.settle(); len(sent) > 0 {
		r.t.Errorf("%x\nwas not dropped, but led to %x", frame, sent[0].Frame)
	}
	for name, count := range r.Events() {
		if rise := count - before[name]; name != "xdp_passed" && rise != uint64(flag[uint8](name == event)) {
			r.t.Errorf("%s rose by %d, and the event should be %q", name, rise, event)
		}
	}
}

func (r *rig) carried() (total dataplane.Count) {
	for _, class := range r.Counters(testKey).Classes {
		total.Packets += class.Packets
		total.Bytes += class.Bytes
	}
	return total
}

// forwarded is a flow's IP packet after one router.
func forwarded(flow lab.Flow) []byte {
	flow.TTL = 63
	return flow.IP(lab.ProtocolUDP, flow.UDP(tag))
}

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %x\nwant %x", what, got, want)
	}
}
