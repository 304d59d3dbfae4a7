package wire

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// Values without a zero byte, so that truncation shows.
const (
	hex4a, hex4b = "c6336401", "c6336402"
	hex6a, hex6b = "20011db811a112b213c314d415e516f6", "20011db821a122b223c324d425e526f6"
	hexSID       = "20011db831a132b233c334d435e536f6"
	hexLabel     = "abcde1ff"
	hexStructure = "1234000028181008"
)

var (
	addr        = netip.MustParseAddr
	v4a, v4b    = addr("198.51.100.1"), addr("198.51.100.2")
	v6a, v6b    = addr("2001:1db8:11a1:12b2:13c3:14d4:15e5:16f6"), addr("2001:1db8:21a1:22b2:23c3:24d4:25e5:26f6")
	sid         = addr("2001:1db8:31a1:32b2:33c3:34d4:35e5:36f6")
	label       = some[uint32](0xabcde)
	structure   = some(Structure{0x1234, 40, 24, 16, 8})
	compareAddr = cmpopts.EquateComparable(netip.Addr{})
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	text = regexp.MustCompile(`#.*|\s`).ReplaceAllString(text, "")
	decoded, err := hex.DecodeString(text)
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func readHex(t testing.TB, name string) []byte {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return unhex(t, string(text))
}

// sized puts a length of so many bytes before some hex.
func sized(lengthBytes int, parts ...string) string {
	value := strings.ReplaceAll(strings.Join(parts, ""), " ", "")
	return fmt.Sprintf("%0*x%s", 2*lengthBytes, len(value)/2, value)
}

func tunnel(subTLVs ...string) string  { return "000f" + sized(2, subTLVs...) }
func listOfHex(inner ...string) string { return "80" + sized(2, "00", strings.Join(inner, "")) }

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if got := fmt.Sprint(err); got != want {
		t.Errorf("error:\n got %s\nwant %s", got, want)
	}
}

func wantEqual(t *testing.T, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got, compareAddr, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

// captures come from two other encoders.
var captures = []string{"weighted", "gobgp-srv6", "gobgp-mpls", "gobgp-colored"}

func TestDescribe(t *testing.T) {
	for _, name := range captures {
		want, err := os.ReadFile("testdata/" + name + ".txt")
		if err != nil {
			t.Fatal(err)
		}
		wantEqual(t, string(want), Describe(readHex(t, name+".hex")).String())
	}
}

func TestDescribeQuotesText(t *testing.T) {
	shutdown := Frame(TypeNotification, unhex(t, "0602 03 1b5b41"))
	wantEqual(t, "BGP NOTIFICATION: administrative shutdown (6/2): \"\\x1b[A\"\n", Describe(shutdown).String())
}

func TestCheckHeader(t *testing.T) {
	ones := strings.Repeat("ff", 16)
	for header, notification := range map[string]string{
		"fe" + ones[2:] + "001304": "0015 03 0101",
		ones + "001204":            "0017 03 0102 0012",
		ones + "001404":            "0017 03 0102 0014",
		ones + "001602":            "0017 03 0102 0016",
		ones + "100102":            "0017 03 0102 1001",
		ones + "001306":            "0016 03 0103 06",
	} {
		if _, refusal := CheckHeader(unhex(t, header)); refusal == nil {
			t.Errorf("%s passed", header)
		} else {
			wantEqual(t, unhex(t, ones+notification), refusal.Message())
		}
	}
	if length, refusal := CheckHeader(unhex(t, ones+"100002")); length != 4096 || refusal != nil {
		t.Errorf("the largest UPDATE gives %d, %v", length, refusal)
	}
}

// FuzzMessage reads a message in every way that the daemon and the decoder do.
func FuzzMessage(f *testing.F) {
	for _, name := range captures {
		f.Add(uint8(TypeUpdate), readHex(f, name+".hex")[HeaderLength:])
	}
	f.Add(uint8(TypeOpen), unhex(f, "04 5ba0 005a c0000209 16 0214 010400020049 4104fa56ea01 4006807800024980"))
	f.Add(uint8(TypeNotification), unhex(f, "0602026869"))
	for _, test := range updateFaults {
		f.Add(uint8(TypeUpdate), unhex(f, test.body))
	}
	for _, test := range segments {
		f.Add(uint8(TypeUpdate), unhex(f, updateHex("", mandatory+reachPolicy+"d017"+sized(2, tunnel(listOfHex(test.hex))), "")))
	}
	f.Fuzz(func(t *testing.T, kind uint8, body []byte) {
		if len(body) > MaxMessageLength-HeaderLength {
			return
		}
		for _, r := range Describe(Frame(kind, body)).String() {
			if r < ' ' && r != '\n' || r == 0x7f {
				t.Fatalf("the description holds the control character %q", r)
			}
		}
		update, refusal := ParseUpdate(body, kind%2 == 1)
		if refusal != nil {
			return
		}
		_, _ = ParseSRPolicy(update.Attributes.Tunnel)
		_, _ = NeedsTunnelLabels(update.Attributes.Tunnel)
		for _, routes := range append(update.Withdrawn, update.Announced...) {
			for _, nlri := range routes.NLRI {
				if again, _, _ := ParseNLRI(nlri.Family, nlri.Append(nil)); len(again) != 1 || again[0] != nlri {
					t.Fatalf("%v reads back as %v", nlri, again)
				}
			}
		}
		if update.Attributes.Fault == nil {
			kept := ParseAttributes(update.Attributes.AppendPath(nil), kind%2 == 1)
			options := cmp.Options{compareAddr, cmpopts.IgnoreUnexported(kept), cmp.AllowUnexported(asSegment{})}
			if diff := cmp.Diff(update.Attributes, kept, options); diff != "" {
				t.Fatalf("the attributes change when kept:\n%s", diff)
			}
		}
	})
}

func TestDescribeOpen(t *testing.T) {
	open := Frame(TypeOpen, unhex(t, "04 5ba0 005a c0000209 1a 0214 010400020049 4104fa56ea01 4006c07800024980 0202 0200"))
	wantEqual(t, `BGP OPEN
  AS 4200000001, router ID 192.0.2.9, hold time 90 s
  family ipv6-sr-policy
  graceful restart: 120 s, restarted, also after a notification
    ipv6-sr-policy, forwarding kept
  capability 2
`, Describe(open).String())
	wantEqual(t, "BGP message\n  malformed: the header gives length 55 to 54 bytes\n", Describe(open[:54]).String())
}
