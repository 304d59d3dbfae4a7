package lab

import (
	"encoding/hex"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestPlainTrafficGoesThroughB(t *testing.T) {
	l := New(t)
	for name, result := range map[string]Result{
		"flows":     l.Send(BothFamilies(1000)),
		"full size": l.Send(With(BothFamilies(2), func(f *Flow) { f.Size = 1500 })),
		"local":     l.OfferFrom(l.Headend, "", BothFamilies(10)),
		"stream":    l.Stream(BothFamilies(10)).Stop(),
	} {
		if err := result.Intact(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if err := result.Follows(Split{Plain: 1}, 0); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	l.PrepareXDP()
	t.Log(l.BulkTCP(l.Source, Destination6, 8<<20), l.BulkTCP(l.Source, Destination4, 8<<20))
}

// The lab is of use only if it notices a fault.
func TestFaultsAreSeen(t *testing.T) {
	l := New(t)
	before := l.Send(BothFamilies(10))
	l.Headend.IP("route add 2001:db8:e::/64 via 2001:db8:a::2 mtu lock 1400", "route add blackhole 198.18.0.0/24")
	after := l.Offer(BothFamilies(10))
	if err := after.Follows(Split{"a": 1, Lost: 1}, 0); err != nil {
		t.Error(err)
	}
	if after.Intact() == nil || after.Follows(Split{"a": 1}, 100) == nil || after.Follows(Split{"a": 3, Lost: 1}, 2) == nil {
		t.Error("lost packets went unnoticed")
	}
	if moved := after.Moved(before); moved != 10 {
		t.Errorf("%d flows moved, want 10", moved)
	}
	big := l.Offer(With(Flows(Destination6, 1), func(f *Flow) { f.Size = 1401 }))[0]
	if len(big.Replies) != 1 || big.Replies[0].TooBig() != 1400 {
		t.Errorf("an oversize packet drew %+v", big.Replies)
	}
}

// Routes made by hand show that the transit nodes and the tail carry what the
// modes ask of them, and that the parser reads the kernel's own packets.
func TestListsWorkWithoutPCCD(t *testing.T) {
	EachMode(t, func(t *testing.T, mode Mode) {
		l := New(t)
		for _, list := range []List{mode.ViaA(), mode.Via("b", 64)} {
			transit := list.Path[:1]
			encap := "encap seg6 mode encap segs " + strings.Join(list.Segments, ",") + " dev to-" + transit
			if mode.MPLS {
				encap = "encap mpls " + strings.Join(list.Segments[1:], "/") + " via inet6 2001:db8:" + transit + "::2"
			}
			l.Headend.IP("route replace 2001:db8:e::/64 "+encap, "route replace 198.18.0.0/24 "+encap)
			if err := l.Send(BothFamilies(1000)).Follows(Split{list.Path: 1}, 0); err != nil {
				t.Error(err)
			}
		}
	}, KernelSRv6, KernelMPLS)
}

func TestParseReducedSRH(t *testing.T) {
	// Two of three segments are in the header.
	frame, err := hex.DecodeString("020000000a01" + "02000000010a" + "86dd" +
		"6b812345" + "0029" + "2b" + "40" + "fc000000000000000000000000000001" + "fc00000a000000000000000000000001" +
		"04" + "04" + "04" + "02" + "01" + "00" + "0000" + "fc00000e000000000000000000000001" + "fc00000b000000000000000000000001" + "45")
	if err != nil {
		t.Fatal(err)
	}
	p := Parse(frame)
	want := Header{Source: Headend6, Destination: netip.MustParseAddr("fc00:a::1"), DSCP: 46, TTL: 64, Protocol: ProtocolRouting, FlowLabel: 0x12345}
	if p.Path() != "fc00:a::1,fc00:b::1,fc00:e::1" || *p.Outer != want || len(p.Inner) != 1 {
		t.Errorf("parsed as %s, %+v, inner %x", p.Path(), p.Outer, p.Inner)
	}
}

func TestScriptBuildsTheSameLab(t *testing.T) {
	needRoot(t)
	name := uniqueName()
	script := func(verb string) {
		cmd := exec.Command(filepath.Join(Root(t), "scripts/netns/lab"), verb)
		cmd.Env = append(os.Environ(), "PCCD_LAB="+name)
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("lab %s: %v\n%s", verb, err, output)
		}
	}
	t.Cleanup(func() { script("down") })
	script("up")
	script("xdp")
	l := Open(t, name)
	l.AwaitLinks()
	if err := l.Send(BothFamilies(10)).Follows(Split{Plain: 1}, 0); err != nil {
		t.Error(err)
	}
}

func TestAGuestTakesOverWhatTheHostSkipped(t *testing.T) {
	const skipped = "TestA/ebpf/a_VLAN\nTestB\n"
	for test, want := range map[string]bool{
		"TestA": true, "TestA/ebpf": true, "TestA/ebpf/a_VLAN": true, "TestB/ebpf": true,
		"TestA/ebpf-xdp": false, "TestA/eb": false, "TestA/ebpf/other": false, "TestBC": false,
	} {
		if got := hostSkipped(skipped, test); got != want {
			t.Errorf("%s: %v, want %v", test, got, want)
		}
	}
}
