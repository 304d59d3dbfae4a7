package toobig

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
)

// The parts of errors about packets of 1500 bytes from fc00::1, laid out as in
// RFC 4443 section 3.2, RFC 8754 section 2, RFC 8200 and RFC 791.
const (
	tooBig1400 = "02000000 00000578"
	addresses  = "fc000000000000000000000000000001 fc00000a000000000000000000000001"
	sid        = "fc00000a000000000000000000000001"
	withSRH6   = "60000000 05b4 2b 40" + addresses + "29 02 04 00 00 00 0000" + sid
	withSRH4   = "60000000 05b4 2b 40" + addresses + "04 02 04 00 00 00 0000" + sid
	reduced4   = "60000000 05b4 04 40" + addresses
	hosts6     = "20010db8000500000000000000000002 20010db8000e00000000000000000007"
	udp6       = "60000000 0574 11 3f" + hosts6 + "1234"
	error6     = "60000000 0574 3a 3f" + hosts6 + "0100"
	whole4     = "4500059c 0001 4000 3f11 0000 c0000202 c6336407"
	divisible4 = "4500059c 0001 0000 3f11 0000 c0000202 c6336407"
	multicast4 = "4500059c 0001 4000 3f11 0000 e0000005 c6336407"
)

var reports = []struct{ name, message, want string }{
	{"IPv6", tooBig1400 + withSRH6 + udp6, "fc00::1 2001:db8:5::2 2001:db8:e::7 1336"},
	{"IPv4", tooBig1400 + withSRH4 + whole4, "fc00::1 192.0.2.2 198.51.100.7 1336"},
	{"no SRH", tooBig1400 + reduced4 + whole4, "fc00::1 192.0.2.2 198.51.100.7 1360"},
	{"never below IPv6's minimum", "02000000 00000500" + withSRH6 + udp6, "fc00::1 2001:db8:5::2 2001:db8:e::7 1280"},
	{"an MTU that IPv6 forbids", "02000000 00000100" + withSRH4 + whole4, ""},
	{"a packet that fitted", "02000000 000005dc" + withSRH6 + udp6, ""},
	{"an error about an error", tooBig1400 + withSRH6 + error6, ""},
	{"IPv4 without DF", tooBig1400 + withSRH4 + divisible4, ""},
	{"a multicast source", tooBig1400 + withSRH4 + multicast4, ""},
	{"not encapsulated", tooBig1400 + udp6, ""},
	{"cut short", tooBig1400 + withSRH6, ""},
}

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestParse(t *testing.T) {
	for _, c := range reports {
		got := ""
		if r, ok := parse(unhex(t, c.message)); ok {
			got = fmt.Sprint(r.Outer, r.Source, r.Destination, r.MTU)
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range reports {
		f.Add(unhex(f, c.message))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		r, ok := parse(message[:min(len(message), minIPv6MTU)])
		if !ok {
			return
		}
		if relayed, err := r.message(); err != nil || r.MTU <= 0 || len(relayed) >= len(message) {
			t.Errorf("MTU %d, %d bytes relayed for %d: %v", r.MTU, len(relayed), len(message), err)
		}
	})
}
