package toobig

import (
	"bytes"
	"net"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/time/rate"
)

// packetTo has gopacket put a header and a checksum on an error.
func packetTo(t *testing.T, destination string, message []byte) []byte {
	t.Helper()
	header := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, SrcIP: net.ParseIP("2001:db8:a::2"), DstIP: net.ParseIP(destination)}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(message[0], message[1])}
	if err := icmp.SetNetworkLayerForChecksum(header); err != nil {
		t.Fatal(err)
	}
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, header, icmp, gopacket.Payload(message[4:])); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

func TestTapMakesTheChecksOfTheStack(t *testing.T) {
	odd := unhex(t, tooBig1400+withSRH6+udp6+"56")
	whole := packetTo(t, "fc00::1", odd)
	for name, packet := range map[string][]byte{"whole": whole, "padded": append(bytes.Clone(whole), 0xaa, 0xbb)} {
		if got := messageOf(packet); len(got) != len(odd) || !bytes.Equal(got[4:], odd[4:]) {
			t.Errorf("%s: got %x", name, got)
		}
	}
	corrupt := bytes.Clone(whole)
	corrupt[len(corrupt)-1]++
	for name, packet := range map[string][]byte{
		"corrupt": corrupt, "in transit": packetTo(t, "fc00::2", odd), "no quote": packetTo(t, "fc00::1", odd[:20]),
		"cut short": whole[:len(whole)-1], "no header": whole[:39],
	} {
		if got := messageOf(packet); got != nil {
			t.Errorf("%s: got %x", name, got)
		}
	}
}

func TestErrorsForAnotherSourceUseNoneOfTheRate(t *testing.T) {
	r := &Relay{limiter: rate.NewLimiter(0, 1), reports: make(chan Report, queueSize), ready: func() {}}
	message := unhex(t, tooBig1400+withSRH6+udp6)
	for _, step := range []struct {
		source  string
		relayed bool
	}{{"fc00::2", false}, {"fc00::1", true}, {"fc00::1", false}} {
		r.SetSource(netip.MustParseAddr(step.source))
		r.offer(message)
		if _, ok := r.Next(); ok != step.relayed {
			t.Errorf("from %s: relayed = %v", step.source, ok)
		}
	}
}
