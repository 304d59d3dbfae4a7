package integration

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

func TestHashing(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists := aToB(mode, 1, 1)
		config := func(keys string) string {
			return "dataplane: {interfaces: [\"to-source*\"], " + keys + "}\n" + steered(policyOf(100, lists))
		}
		d := l.StartDaemon(mode, config("hash_seed: 1"))
		flows := lab.BothFamilies(600)
		usual := l.Send(flows)
		wantSplit(t, usual, lists.split())

		l.Step("fragments of a datagram stay together", func(t *testing.T) {
			flows := withSize(fromManyHosts(flows), 400)
			const cut = 128
			var datagram []byte
			result := l.OfferFrames(2*len(flows), func(i int, tag []byte) []byte {
				flow := flows[i/2]
				flow.ID = uint16(i / 2)
				if i%2 == 1 {
					return flow.Ethernet(flow.Fragment(cut, false, datagram[cut:]))
				}
				// The second fragment holds the next tag, which differs in its number alone.
				data := make([]byte, cut-8, 200)
				copy(data, tag)
				data = binary.BigEndian.AppendUint32(append(data, tag[:lab.TagSize-4]...), uint32(i+1))
				datagram = flow.UDP(data)
				return flow.Ethernet(flow.Fragment(0, true, datagram[:cut]))
			})
			var firsts lab.Result
			for i := 0; i < len(result); i += 2 {
				if result[i].Path() != result[i+1].Path() || result[i].Delivered != 1 {
					t.Fatalf("datagram %d took %q and %q, and arrived %d times", i/2, result[i].Path(), result[i+1].Path(), result[i].Delivered)
				}
				firsts = append(firsts, result[i])
			}
			wantSplit(t, firsts, lists.split())
		})
		l.Step("extension headers do not change a flow's list", func(t *testing.T) {
			options := func(next byte, length int) []byte {
				// One option of the experimental type 0x1e, which nodes skip (RFC 4727).
				return append([]byte{next, byte(length/8 - 1), 0x1e, byte(length - 4)}, make([]byte, length-4)...)
			}
			const hopByHop = 0
			result := l.OfferFrames(len(flows)/2, func(i int, tag []byte) []byte {
				headers := append(options(lab.ProtocolOptions, 8), options(lab.ProtocolUDP, 24)...)
				return flows[i].Ethernet(flows[i].IP(hopByHop, append(headers, flows[i].UDP(tag)...)))
			})
			check(t, result.Intact())
			wantUnmoved(t, result, usual)
		})
		l.Step("an ICMP exchange stays on one list", func(t *testing.T) {
			// The replies have nowhere to go, and an error about one would quote its tag.
			l.Headend.IP("route add blackhole 10.5.0.0/16", "route add blackhole 2001:db8:5:1::/64")
			defer l.Headend.IP("route del 10.5.0.0/16", "route del 2001:db8:5:1::/64")
			hosts := fromManyHosts(flows)
			ping := func(sequence byte) lab.Result {
				return l.OfferFrames(len(hosts), func(i int, tag []byte) []byte { return echoRequest(hosts[i], sequence, tag) })
			}
			first := ping(1)
			wantSplit(t, first, lists.split())
			wantUnmoved(t, ping(2), first)
		})
		l.Step("a priority tag does not change a flow's list", func(t *testing.T) {
			wantUnmoved(t, l.Send(lab.With(flows, func(f *lab.Flow) { f.VLAN = 5 << 13 })), usual)
		})
		l.Step("a VLAN that the headend is not on is not forwarded", func(t *testing.T) {
			wantPath(t, l.Offer(lab.With(lab.BothFamilies(20), func(f *lab.Flow) { f.VLAN = 9 })), lab.Lost)
		})
		l.Step("a VLAN does not change a flow's list", func(t *testing.T) {
			addVLAN(t, l)
			tagged := lab.With(flows, func(f *lab.Flow) { f.VLAN = 7 })
			lab.Eventually(t, func() error {
				if moved := l.Offer(tagged).Moved(usual); moved > 0 {
					return fmt.Errorf("%d of %d flows take another list on a VLAN", moved, len(flows))
				}
				return nil
			})
		})
		l.Step("another seed hashes independently", func(t *testing.T) {
			d.Reload(config("hash_seed: 2"))
			wantIndependent(t, l.Send(flows), usual)
		})
	})
}

func addVLAN(t *testing.T, l *lab.Lab) {
	t.Helper()
	_, err := l.Headend.Exec("ip", "link", "add", "link", "to-source", "name", "to-source.7", "up", "type", "vlan", "id", "7")
	lab.Need(t, err == nil, "VLAN devices")
	t.Cleanup(func() { l.Headend.IP("link del to-source.7") })
}

// wantIndependent checks that two even splits agree no more than chance has it.
func wantIndependent(t *testing.T, one, other lab.Result) {
	t.Helper()
	if percent := 100 * float64(one.Moved(other)) / float64(len(one)); percent < 50-chance(len(one)) || percent > 50+chance(len(one)) {
		t.Errorf("%.1f%% of the flows take another list, want half", percent)
	}
}

// fromManyHosts gives each flow a source address of its own, behind the source.
func fromManyHosts(flows []lab.Flow) []lab.Flow {
	next4, next6 := netip.MustParseAddr("10.5.0.0"), netip.MustParseAddr("2001:db8:5:1::")
	return lab.With(flows, func(f *lab.Flow) {
		next4, next6 = next4.Next(), next6.Next()
		f.Source = next6
		if f.Destination.Is4() {
			f.Source = next4
		}
	})
}

func echoRequest(flow lab.Flow, sequence byte, tag []byte) []byte {
	icmp := append([]byte{8, 0, 0, 0, 0x12, 0x34, 0, sequence}, tag...)
	protocol, pseudo := uint8(lab.ProtocolICMP), []byte(nil)
	if flow.Destination.Is6() {
		icmp[0] = 128
		protocol = lab.ProtocolICMPv6
		pseudo = flow.PseudoHeader(lab.ProtocolICMPv6, len(icmp))
	}
	binary.BigEndian.PutUint16(icmp[2:], lab.Checksum(pseudo, icmp))
	return flow.Ethernet(flow.IP(protocol, icmp))
}
