package cli

import (
	"math"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/doctor"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func printed(print func(*Printer)) string {
	var out strings.Builder
	print(&Printer{out: &out, glyphs: boxGlyphs, now: func() time.Time { return noon }})
	return out.String()
}

func wantPrinted(t *testing.T, want string, print func(*Printer)) {
	t.Helper()
	if diff := cmp.Diff(strings.TrimPrefix(want, "\n"), printed(print)); diff != "" {
		t.Error(diff)
	}
}

func labels(first, second uint32) []policy.Segment {
	return []policy.Segment{policy.Label(first), policy.Label(second)}
}

var gold = status.Policy{
	Key: status.Key{Color: 100, Endpoint: netip.MustParseAddr("192.0.2.2")}, Name: "gold", Up: true,
	BindingSIDs: []policy.Segment{policy.Label(30000)}, Count: status.Count{Packets: 1200, Bytes: 999_999},
	Steered: status.Steered{Count: 5, Prefixes: []status.Route{
		{Prefix: netip.MustParsePrefix("198.18.0.0/24")},
		{Prefix: netip.MustParsePrefix("198.18.1.0/24"), VRF: "blue", Error: "no such VRF"},
	}},
	CandidatePaths: []status.Path{{
		Name: "main", Origin: "pcep", Source: "lab", Preference: 200, Valid: true, Active: true,
		LSP: &pcc.LSPStatus{
			PLSPID: 7, Name: "main", Initiated: true, Orphan: true, Expires: noon.Add(90 * time.Second),
			Multipath: &pcc.MultipathCapability{MaxPaths: 4, Flags: []string{"weight"}},
		},
		SegmentLists: []status.List{
			{
				ID: 1, Weight: 3, Role: "forward", State: "active", Segments: labels(16001, 16009),
				Share: 0.75, InstalledShare: new(0.7), MeasuredShare: new(0.99999), Count: status.Count{Packets: 1, Bytes: 60},
				Opposites: []status.Opposite{{ID: 3, SameLinks: true}}, Backups: []uint32{2},
				Liveness: &liveness.Stats{Mode: "loopback", State: "up", RTTSeconds: 0.0012, Sent: 2000, Lost: 4, Loss: 0.03125},
			},
			{ID: 2, Weight: 1, Role: "backup", State: "down", Why: status.Why{Reason: "no route"}, Segments: labels(16002, 16009), Protects: []uint32{1}},
			{ID: 3, Role: "reverse", State: "standby", Why: status.Why{Reason: "never installed"}, Segments: labels(16001, 16000)},
		},
	}, {ID: "bgp/1/192.0.2.9/5", Origin: "bgp", Preference: 100, Why: status.Why{Reason: "it has no forward segment list"}}},
}

func TestPolicyTree(t *testing.T) {
	wantPrinted(t, `
color 100 endpoint 192.0.2.2 "gold"  up
│  steered: 198.18.0.0/24, and 3 more
│  198.18.1.0/24 vrf blue is not steered: no such VRF
│  binding SID: 30000
│  traffic: 1,200 packets, 1.0 MB
├─ path "main"  active  preference 200, from pcep lab
│  │  LSP 7 "main", PCE-initiated, not delegated
│  │  an orphan, what the PCE set expires in 1m30s
│  │  multipath for this LSP: 4 paths, weight
│  ├─ list 1  active  weight 3  16001 → 16009
│  │     asked     ███████████████░░░░░  75.0%
│  │     installed ██████████████░░░░░░  70.0%
│  │     measured  ███████████████████░ >99.9%  1 packet, 60 B
│  │     opposite of list 3 (same links), protected by list 2
│  │     probes    up (loopback), round trip 1.20 ms, loss 3.1%, 4 of 2,000 lost in all
│  ├─ backup list 2  down  weight 1  16002 → 16009
│  │     no route
│  │     protects list 1
│  └─ reverse list 3  standby  16001 → 16000
│        never installed
└─ path bgp/1/192.0.2.9/5  invalid  preference 100, from bgp
      it has no forward segment list
`, func(p *Printer) { p.Policy(gold) })
}

func TestTerminalKeepsTheTreeInShape(t *testing.T) {
	const columns = 60
	narrow := printed(func(p *Printer) { p.columns = columns; p.Policy(gold) })
	for line := range strings.Lines(narrow) {
		if utf8.RuneCountInString(line) > columns+1 {
			t.Errorf("too wide: %s", line)
		}
	}
	words := strings.NewReplacer("│", "", " ", "", "\n", "")
	if diff := cmp.Diff(words.Replace(printed(func(p *Printer) { p.Policy(gold) })), words.Replace(narrow)); diff != "" {
		t.Error(diff)
	}
}

func TestRedrawFitsTheScreen(t *testing.T) {
	wantPrinted(t, "\x1b[Hone\x1b[K\n0123456789abcdefghij\n(2 more lines: use a filter)\x1b[K\n\x1b[J", func(p *Printer) {
		p.size = func() (int, int) { return 10, 5 }
		p.redraw("one\n0123456789abcdefghij\nthree\nfour\n")
	})
}

func TestRepeatedErrorsAreFolded(t *testing.T) {
	refused := pcc.PeerError{Time: noon.Add(-time.Hour), Reason: "connection refused"}
	sent := pcc.PeerError{Time: noon.Add(-5 * time.Second), Direction: "sent", Type: 23, Value: 1, SRPID: 9, Reason: "name in use"}
	got := (&Printer{now: func() time.Time { return noon }}).peerErrors([]pcc.PeerError{refused, refused, refused, sent})
	want := []string{"5s ago: sent PCErr 23/1 for SRP-ID 9: name in use", "1h00m ago: connection refused (3 times)"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestWords(t *testing.T) {
	for got, want := range map[string]string{
		percent(0): "0.0%", percent(1e-9): "<0.1%", percent(1): "100.0%",
		grouped(999): "999", grouped(uint64(math.MaxUint64)): "18,446,744,073,709,551,615",
		traffic(status.Count{Bytes: math.MaxUint64}): "0 packets, 18.4 EB",
		lapse(-time.Second):                          "0s", lapse(49 * time.Hour): "2d01h",
	} {
		if got != want {
			t.Errorf("%s, want %s", got, want)
		}
	}
}

func TestPlainUnlessOnATerminal(t *testing.T) {
	for locale, glyph := range map[string]string{"en_GB.UTF-8": "├─", "C": "|-"} {
		t.Setenv("LC_ALL", locale)
		var out strings.Builder
		NewPrinter(&out).Policy(gold)
		beyondASCII := strings.ContainsFunc(out.String(), func(r rune) bool { return r > '~' })
		if strings.Contains(out.String(), "\x1b") || !strings.Contains(out.String(), glyph) || beyondASCII == (locale == "C") {
			t.Errorf("in %s:\n%s", locale, &out)
		}
	}
}

const hostile = "x\x1b]0;title\a\r\u009b\u202e\xff"

// filled sets every string that can be reached from a T, so that a field added
// later is covered too.
func filled[T any](truth bool) T {
	var fill func(value reflect.Value, depth int)
	fill = func(value reflect.Value, depth int) {
		if !value.CanSet() || depth > 12 {
			return
		}
		switch value.Kind() {
		case reflect.String:
			value.SetString(hostile)
		case reflect.Bool:
			value.SetBool(truth)
		case reflect.Interface:
			value.Set(reflect.ValueOf(hostile))
		case reflect.Pointer:
			value.Set(reflect.New(value.Type().Elem()))
			fill(value.Elem(), depth+1)
		case reflect.Slice:
			value.Set(reflect.MakeSlice(value.Type(), 1, 1))
			fill(value.Index(0), depth+1)
		case reflect.Map:
			element := reflect.New(value.Type().Elem()).Elem()
			fill(element, depth+1)
			value.Set(reflect.MakeMap(value.Type()))
			value.SetMapIndex(reflect.ValueOf(hostile), element)
		case reflect.Struct:
			for i := range value.NumField() {
				fill(value.Field(i), depth+1)
			}
		case reflect.Uint64:
			value.SetUint(1)
		default:
		}
	}
	var result T
	fill(reflect.ValueOf(&result).Elem(), 0)
	return result
}

func TestEveryViewKeepsNamesAsText(t *testing.T) {
	for _, truth := range []bool{false, true} {
		output := printed(func(p *Printer) {
			p.Policy(filled[status.Policy](truth))
			p.table("", [][]span{briefRow(new(filled[status.Policy](truth)))})
			p.Peers(filled[[]pcc.PeerStatus](truth))
			p.Neighbors(filled[[]bgp.NeighborStatus](truth))
			p.Steering(filled[[]status.Steering](truth))
			p.Dataplane(filled[dataplane.Status](truth))
			p.Trace(filled[status.Trace](truth))
			p.Status(filled[control.Status](truth))
			p.Checks(filled[[]doctor.Check](truth))
			p.Event(filled[logging.Event](truth), truth)
			p.JSON(filled[status.Trace](truth))
		})
		for line := range strings.SplitSeq(output, "\n") {
			if !utf8.ValidString(line) || strings.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) }) {
				t.Errorf("not text: %q", line)
			}
		}
		if n := strings.Count(output, `x\x1b]0;title`); n < 50 {
			t.Errorf("the name is shown only %d times", n)
		}
	}
}
