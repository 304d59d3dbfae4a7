package integration

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// oddFrame spoils a flow's frame, or gives nil for the other family.
type oddFrame func(flow lab.Flow, tag []byte) []byte

func patched(change func(packet []byte, is4 bool)) oddFrame {
	return func(flow lab.Flow, tag []byte) []byte {
		frame := flow.Frame(tag)
		packet := frame[14:]
		change(packet, flow.Destination.Is4())
		if flow.Destination.Is4() {
			clear(packet[10:12])
			binary.BigEndian.PutUint16(packet[10:], lab.Checksum(packet[:20]))
		}
		return frame
	}
}

func fromAddress(source4, source6 string) oddFrame {
	return func(flow lab.Flow, tag []byte) []byte {
		flow.Source = netip.MustParseAddr(source6)
		if flow.Destination.Is4() {
			flow.Source = netip.MustParseAddr(source4)
		}
		return flow.Frame(tag)
	}
}

var oddFrames = map[string]oddFrame{
	"wrong version": patched(func(p []byte, _ bool) { p[0] ^= 0x10 }),
	"longer than its frame": patched(func(p []byte, is4 bool) {
		if is4 {
			p[2]++
		} else {
			p[4]++
		}
	}),
	"header length of 4 words, or a cut options header": patched(func(p []byte, is4 bool) {
		if is4 {
			p[0] = 0x44
		} else {
			p[6] = lab.ProtocolOptions
			p[40] = lab.ProtocolUDP
			p[41] = 200
		}
	}),
	"last hop": patched(func(p []byte, is4 bool) {
		if is4 {
			p[8] = 1
		} else {
			p[7] = 1
		}
	}),
	"wrong checksum": func(flow lab.Flow, tag []byte) []byte {
		frame := flow.Frame(tag)
		if flow.Destination.Is4() {
			frame[14+10] ^= 0x55
		} else {
			frame[14+40+6] ^= 0x55
		}
		return frame
	},
	"TCP header cut short": func(flow lab.Flow, tag []byte) []byte { return flow.Ethernet(flow.IP(lab.ProtocolTCP, tag)) },
	"padding after the packet": func(flow lab.Flow, tag []byte) []byte {
		return append(flow.Frame(tag), 0xee, 0xee, 0xee, 0xee, 0xee, 0xee)
	},
	"for another station": func(flow lab.Flow, tag []byte) []byte {
		frame := flow.Frame(tag)
		frame[4] = 0x77
		return frame
	},
	"multicast source":              fromAddress("224.0.0.5", "ff02::5"),
	"loopback or link-local source": fromAddress("127.0.0.1", "fe80::5"),
}

// The kernel's treatment of the same packet on a plain route is the measure.
func TestOddPackets(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, steered(policyOf(100, members{onA(mode, 1, 1)})))
		stack := l.Headend.Tap("to-source", "headend")

		flows := slices.Concat(lab.BothFamilies(2),
			lab.Flows(netip.MustParseAddr("2001:db8:e:1::1"), 1), lab.Flows(netip.MustParseAddr("198.19.0.1"), 1))
		var names []string
		for name := range oddFrames {
			names = append(names, name)
		}
		result := l.OfferFrames(len(names)*len(flows), func(i int, tag []byte) []byte {
			return oddFrames[names[i/len(flows)]](flows[i%len(flows)], tag)
		})
		passed := stack.Packets()
		for n, name := range names {
			for family, destination := range bothDestinations {
				got, plain := result[n*len(flows)+family], result[n*len(flows)+family+2]
				reachedStack := slices.ContainsFunc(passed, func(p lab.Packet) bool { return bytes.Equal(p.Frame, got.Sent) })
				switch {
				case len(got.Wire) != len(plain.Wire) || got.Delivered != plain.Delivered:
					t.Errorf("%s, to %v: %q and delivered %d times, but on a plain route %q and %d times",
						name, destination, got.Path(), got.Delivered, plain.Path(), plain.Delivered)
				case len(got.Wire) == 0 && !reachedStack:
					t.Errorf("%s, to %v: the stack did not get it untouched", name, destination)
				case name == "last hop" && len(got.Replies) != 1:
					t.Errorf("%s, to %v: drew %d ICMP errors, so traceroute would not see the headend", name, destination, len(got.Replies))
				case len(got.Wire) > 0:
					_, gotData := lab.ParseHeader(got.Wire[0].Inner)
					_, plainData := lab.ParseHeader(plain.Wire[0].Inner)
					if got.Path() != mode.ViaA().Path || len(gotData) != len(plainData) || !bytes.Contains(got.Sent, gotData) {
						t.Errorf("%s, to %v: sent as\n%x, seen as\n%x", name, destination, got.Sent, got.Wire[0].Frame)
					}
				}
			}
		}

		l.Step("frames cut at every length", func(t *testing.T) {
			whole := [][]byte{flows[0].Frame(nil), flows[1].Frame(nil)}
			source, wire := l.Source.Tap("to-headend", "source"), l.A.Tap("to-headend", "a")
			for _, frame := range whole {
				for length := 14; length < len(frame); length++ {
					check(t, source.Write(frame[:length]))
				}
			}
			wantPath(t, l.Send(flows[:2]), mode.ViaA().Path)
			if n := len(slices.DeleteFunc(wire.Packets(), func(p lab.Packet) bool { return p.Path() != mode.ViaA().Path })); n != 2 {
				t.Errorf("%d cut frames were forwarded", n-2)
			}
			d.AwaitUp(100)
		})
	})
}
