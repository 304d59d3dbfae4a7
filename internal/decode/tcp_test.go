package decode

import (
	"bytes"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// firstSeq makes sequence numbers wrap round within a test.
const firstSeq = 1<<32 - 100

// part is a segment of a test stream, which gopacket turns into a frame.
type part struct {
	offset   int
	data     []byte
	syn, fin bool
	// ack, if not 0, makes this the receiver's acknowledgement of so many bytes.
	ack int
	// cut is how many bytes the capture leaves off the frame.
	cut int
}

var syn = part{offset: -1, syn: true}

func writeCapture(t *testing.T, port layers.TCPPort, outer []gopacket.SerializableLayer, parts ...part) []byte {
	t.Helper()
	var out bytes.Buffer
	w := pcapgo.NewWriter(&out)
	link := layers.LinkTypeRaw
	if outer != nil {
		link = layers.LinkTypeEthernet
	}
	if err := w.WriteFileHeader(65535, link); err != nil {
		t.Fatal(err)
	}
	for _, p := range parts {
		ip := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolTCP, SrcIP: net.IP{192, 0, 2, 9}, DstIP: net.IP{192, 0, 2, 1}}
		tcp := &layers.TCP{SrcPort: port, DstPort: 40000, Seq: uint32(firstSeq + int64(p.offset)), SYN: p.syn, FIN: p.fin}
		if p.ack != 0 {
			ip.SrcIP, ip.DstIP = ip.DstIP, ip.SrcIP
			tcp = &layers.TCP{SrcPort: 40000, DstPort: port, ACK: true, Ack: uint32(firstSeq + int64(p.ack))}
		}
		buf := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, append(slices.Clip(outer), ip, tcp, gopacket.Payload(p.data))...); err != nil {
			t.Fatal(err)
		}
		frame := buf.Bytes()
		info := gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0), CaptureLength: len(frame) - p.cut, Length: len(frame)}
		if err := w.WritePacket(info, frame[:len(frame)-p.cut]); err != nil {
			t.Fatal(err)
		}
	}
	return out.Bytes()
}

// headlines returns the first line of each message or note.
func headlines(t *testing.T, capture []byte) (lines []string) {
	t.Helper()
	for line := range strings.Lines(run(t, capture, Options{Keepalives: true})) {
		if line[0] != ' ' && line[0] != '\n' && !times.MatchString(line) {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines
}

const initiateLine, updateLine = "PCEP PCInitiate, 284 bytes", "PCEP PCUpd, 152 bytes"

func TestSegmentsInAnyOrderRepeatedAndOverlapping(t *testing.T) {
	stream := slices.Concat(pcepMessage(t, "multipath_pcinitiate_weighted"), pcepMessage(t, "multipath_pcupd_opposite"))
	want := run(t, writeCapture(t, 4189, nil, part{data: stream}), Options{})
	equal(t, 2, strings.Count(want, "PCEP "))
	random := rand.New(rand.NewPCG(4189, 0))
	for i := range 200 {
		var parts []part
		for offset := 0; offset < len(stream); {
			n := min(1+random.IntN(40), len(stream)-offset)
			parts = append(parts, part{offset: offset, data: stream[offset : offset+n]})
			if again := random.IntN(offset + 1); random.IntN(3) == 0 {
				parts = append(parts, part{offset: again, data: stream[again : offset+n]})
			}
			offset += n
		}
		random.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
		port := []layers.TCPPort{4189, 14189}[i%2]
		got := run(t, writeCapture(t, port, nil, append([]part{syn}, parts...)...), Options{})
		equal(t, want, strings.ReplaceAll(got, ":14189", ":4189"))
	}
}

func TestImperfectCaptures(t *testing.T) {
	initiate, update := pcepMessage(t, "multipath_pcinitiate_weighted"), pcepMessage(t, "multipath_pcupd_opposite")
	for name, c := range map[string]struct {
		parts []part
		want  []string
	}{
		// The skipped part holds addresses in 2001::/16, which begin like an Open.
		"started inside a message": {
			[]part{{offset: 30, data: slices.Concat(initiate[30:], update)}},
			[]string{"(skipped 254 bytes to the next message)", updateLine},
		},
		"a lost segment, noticed at the end": {
			[]part{syn, {data: initiate[:50]}, {offset: 90, data: slices.Concat(initiate[90:], update)}},
			[]string{"(40 bytes missing from the capture)", "(skipped 244 bytes to the next message)", updateLine},
		},
		"a lost segment, noticed from the acknowledgement": {
			[]part{syn, {offset: 284, data: update}, {ack: 436}, {data: initiate}},
			[]string{"(284 bytes missing from the capture)", updateLine},
		},
		"a short snapshot length": {
			[]part{syn, {data: initiate, cut: 200}, {offset: 284, data: update}},
			[]string{"(200 bytes cut off by the snapshot length)", "(skipped 84 bytes to the next message)", updateLine},
		},
		"closed inside a message": {
			[]part{syn, {data: slices.Concat(update, initiate[:9]), fin: true}},
			[]string{updateLine, "(9 bytes at the end are not a whole message)", "(connection closed)"},
		},
		"garbage between messages": {
			[]part{syn, {data: slices.Concat(update, []byte("GET /"), initiate)}},
			[]string{updateLine, "(not a PCEP message: first byte 0x47 is not PCEP version 1)", "(skipped 5 bytes to the next message)", initiateLine},
		},
		"the same ports again": {
			[]part{syn, {data: update, fin: true}, {offset: 9999, syn: true}, {offset: 10000, data: initiate}},
			[]string{updateLine, "(connection closed)", initiateLine},
		},
		"TLS": {
			[]part{syn, {data: slices.Concat(unhex(t, "200d0004 16030300"), update)}},
			[]string{"PCEP StartTLS, 4 bytes", "(TLS from here on, which cannot be decoded)"},
		},
	} {
		t.Run(name, func(t *testing.T) { equal(t, c.want, headlines(t, writeCapture(t, 4189, nil, c.parts...))) })
	}
}

func TestEncapsulations(t *testing.T) {
	mac, sid := net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.ParseIP("fc00::1")
	ethernet := func(typ layers.EthernetType) *layers.Ethernet {
		return &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: typ}
	}
	for name, outer := range map[string][]gopacket.SerializableLayer{
		"Ethernet": {ethernet(layers.EthernetTypeIPv4)},
		"VLANs":    {ethernet(layers.EthernetTypeQinQ), &layers.Dot1Q{Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{Type: layers.EthernetTypeIPv4}},
		"MPLS":     {ethernet(layers.EthernetTypeMPLSUnicast), &layers.MPLS{Label: 16001}, &layers.MPLS{Label: 16002, StackBottom: true}},
		"SRv6": {ethernet(layers.EthernetTypeIPv6), &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolIPv6Routing, SrcIP: sid, DstIP: sid},
			gopacket.Payload(append(unhex(t, "04020400 00000000"), sid...))},
	} {
		// A keepalive's frame is padded to Ethernet's least, and the padding is not payload.
		t.Run(name, func(t *testing.T) {
			got := headlines(t, writeCapture(t, 4189, outer, part{data: unhex(t, "20020004")}, part{offset: 4, data: pcepMessage(t, "multipath_pcupd_opposite")}))
			equal(t, []string{"PCEP Keepalive, 4 bytes", updateLine}, got)
		})
	}
}

func TestOtherTrafficIsPassedOver(t *testing.T) {
	var out strings.Builder
	in := writeCapture(t, 80, nil, syn, part{data: []byte("HTTP/1.1 200 OK\r\n"), fin: true})
	err := Run(&out, bytes.NewReader(in), Options{})
	if out.Len() > 0 || err == nil || !strings.Contains(err.Error(), "no PCEP or BGP message in 2 packets") {
		t.Errorf("got %q, %v", &out, err)
	}
}
