package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// wantTraced checks that "pccd trace" foretells a flow's headers and MTU.
func wantTraced(t *testing.T, l *lab.Lab, d *lab.Daemon, flows []lab.Flow, mtu int, more ...string) {
	t.Helper()
	trace := traceFlow(d, flows[0])
	for _, words := range append(headerWords(l.Send(flows)[0].Wire[0]), more...) {
		if !strings.Contains(strings.Join(trace.Headers, "\n"), words) {
			t.Errorf("the wire shows %q, and the trace %q", words, trace.Headers)
		}
	}
	if trace.MTU != mtu {
		t.Errorf("the trace gives the MTU %d, want %d", trace.MTU, mtu)
	}
	check(t, refusesAbove(l, flows, mtu))
}

// stepIPv6MTU gives the link to a, which the steered policy must take, an IPv6
// MTU of 1400. The policy's MTUs are then to be ipv4 and ipv6.
func stepIPv6MTU(l *lab.Lab, d *lab.Daemon, ipv4, ipv6 int) {
	l.Step("the MTU follows the IPv6 MTU of the first hop", func(t *testing.T) {
		flow4, flow6 := lab.Flows(lab.Destination4, 1), lab.Flows(lab.Destination6, 1)
		setMTU := func(link string, want int) {
			l.Headend.SetSysctl("net/ipv6/conf/to-a/mtu", link)
			lab.Eventually(t, func() error {
				if mtu := traceFlow(d, flow6[0]).MTU; mtu != want {
					return fmt.Errorf("the trace gives the MTU %d, want %d", mtu, want)
				}
				return nil
			})
		}
		setMTU("1400", ipv6)
		defer setMTU("1500", ipv6+100)
		wantTraced(t, l, d, flow6, ipv6)
		wantTraced(t, l, d, flow4, ipv4)
		big := lab.With(flow4, func(f *lab.Flow) { f.ID, f.Size, f.MayFragment = 7, 1400, true })
		if fate := l.Offer(big)[0]; fate.Delivered != 1 || len(fate.Wire[0].Inner) > ipv4 {
			t.Errorf("1400 bytes without DF took %q, and were delivered %d times", fate.Path(), fate.Delivered)
		}
	})
}

func TestListThatStartsWithOurAddress(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce := listenOnTail(l, "192.0.2.14")
		d := l.StartDaemon(mode, livenessConfig+lab.Steering+pce.config())
		pce.accept(t)
		given := []string{"fc00::1", "2001:db8:b::1", "fc00:a::1", "fc00:e::1"}
		if lsp := pce.initiate(t, only(given...)); len(lsp.Paths[0].ERO.Hops) != len(given) {
			t.Errorf("the PCE is told of %+v", lsp.Paths[0].ERO)
		}
		wantPath(t, l.Send(lab.BothFamilies(20)), mode.ViaA().Path)
		wantTraced(t, l, d, lab.BothFamilies(2), 1500-overheadOf(mode, mode.ViaA()))
		awaitProbed(t, d, 1, answering)
		if _, pushed, _ := strings.Cut(d.Command("show", "policies"), "pushes "); !strings.HasPrefix(pushed, "fc00:a::1 ") {
			t.Errorf("the list is shown to push %q", pushed)
		}
		stepIPv6MTU(l, d, 1320, 1320)

		removeFirstSID(l, mode, "a")
		pce.awaitPath(t, 1, pcep.StateDown)
		l.RestoreRoutes()
		pce.awaitPath(t, 1, pcep.StateActive)

		l.Headend.IP("address add fc00:a::1/128 dev lo")
		awaitSplit(t, l, lab.Split{"a fc00:e::1": 1, "b fc00:e::1": 1})
	}, lab.EBPF, lab.EBPFXDP)
}

// shownStart is what "pccd show policies --json" says of the front of a list.
type shownStart struct {
	Segments []string
	Pushed   []string `json:"pushed_segments"`
	Via      string
	Code     string `json:"reason_code"`
	Liveness listLiveness
}

func showStarts(d *lab.Daemon) []shownStart {
	var policies []struct {
		Paths []struct {
			Lists []shownStart `json:"segment_lists"`
		} `json:"candidate_paths"`
	}
	d.JSON(&policies, "show", "policies")
	return policies[0].Paths[0].Lists
}

// localList is a list as given, the link and segments of its packets, and its adjacency SID.
type localList struct{ given, wire, via string }

func membersOf(lists []localList) (ms members) {
	for i, list := range lists {
		ms = append(ms, member{lab.List{Segments: strings.Fields(list.given), Path: list.wire}, uint32(i + 1), 1})
	}
	return ms
}

// wantStarts checks the packets, the probes and the status of lists.
func wantStarts(t *testing.T, l *lab.Lab, d *lab.Daemon, lists []localList) {
	t.Helper()
	wantSplit(t, l.Send(lab.BothFamilies(400)), membersOf(lists).split())
	lab.Eventually(t, func() error {
		for i, shown := range showStarts(d)[:len(lists)] {
			_, pushed, _ := strings.Cut(lists[i].wire, " ")
			if strings.Join(shown.Segments, " ") != lists[i].given || strings.Join(shown.Pushed, ",") != pushed ||
				shown.Via != lists[i].via || shown.Liveness != (listLiveness{State: "up"}) {
				return fmt.Errorf("%+v is shown as %+v", lists[i], shown)
			}
		}
		return nil
	})
}

const patientLiveness = "liveness: {interval: 200ms, multiplier: 5}\n"

func TestListThatStartsWithOurSIDs(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		// As FRR installs them. Without a uA, plain routing takes the tail's uSID through b.
		const usid = " flavors next-csid lblen 32 nflen 16 "
		const endX = "route add fc00:1::a encap seg6local action End.X nh6 fe80::ff:fe00:a01 dev to-a"
		l.Headend.IPWith([]string{"-6"}, endX,
			"route add fc00:1::e encap seg6local action End dev to-source",
			"route add fc00:1::b encap seg6local action End.X nh6 2001:db8:b::2 dev to-source",
			"route add fcbb:bb00:1::/48 encap seg6local action End"+usid+"dev to-source",
			"nexthop add id 23 encap seg6local action End.X nh6 fe80::ff:fe00:a01"+usid+"dev to-a",
			"route add fcbb:bb00:1:e001::/64 nhid 23",
			"route add fcbb:bb00:e::/48 via 2001:db8:b::2")
		l.A.IP("route add fcbb:bb00:e::/48 via 2001:db8:ae::2")
		l.B.IP("route add fcbb:bb00:e::/48 via 2001:db8:be::2")
		l.Tail.IP("route add local fcbb:bb00:e::/48 dev lo")

		nodes := []localList{
			{given: "fc00:1::e fc00:a::1 fc00:e::1", wire: "a fc00:a::1,fc00:e::1"},
			{given: "fcbb:bb00:1:e:1111:2222:3333:4444", wire: "b fcbb:bb00:e:1111:2222:3333:4444:0"},
			{given: "fc00::1 fcbb:bb00:1:1:: fc00:1::e fc00:b::1 fc00:e::1", wire: "b fc00:b::1,fc00:e::1"},
		}
		spent := membersOf(append(slices.Clone(nodes), localList{given: "fc00:1::e"}, localList{given: "fc00:1::e fc00:1::a"}))
		d := l.StartDaemon(mode, patientLiveness+steered(policyOf(100, spent)))
		l.Step("node SIDs are consumed", func(t *testing.T) {
			wantStarts(t, l, d, nodes)
			for _, shown := range showStarts(d)[len(nodes):] {
				if shown.Code != "only_local_sids" {
					t.Errorf("a list with nothing left is %+v", shown)
				}
			}
		})

		d.Reload(steered(policyOf(100, membersOf(nodes[:1]))))
		stepIPv6MTU(l, d, 1320, 1320)

		adjacencies := []localList{
			{"fc00:1::a fcbb:bb00:e:1::", "a fcbb:bb00:e:1::", "fc00:1::a"},
			{"fc00:1::e fc00:1::b fc00:e::2", "b fc00:e::2", "fc00:1::b"},
			{"fcbb:bb00:1:e001:e:2::", "a fcbb:bb00:e:2::", "fcbb:bb00:1:e001:e:2::"},
			{"fcbb:bb00:1:e001:: fc00:e::3", "a fc00:e::3", "fcbb:bb00:1:e001::"},
		}
		l.Step("packets and probes leave by the adjacency", func(t *testing.T) {
			d.Reload(patientLiveness + steered(policyOf(100, membersOf(adjacencies))))
			tap := l.B.Tap("to-headend", "b")
			wantStarts(t, l, d, adjacencies)
			for _, packet := range tap.Packets() {
				if packet.Outer != nil && packet.Path() != adjacencies[1].wire {
					t.Fatalf("a packet took %s", packet.Path())
				}
			}
			wantTraced(t, l, d, lab.BothFamilies(2), 1500-40-8-16, " on to-")
		})
		l.Step("a list goes and returns with its adjacency", func(t *testing.T) {
			l.Headend.IP("route del fc00:1::a")
			awaitSplit(t, l, membersOf(adjacencies[1:]).split())
			l.Headend.IP(endX)
			awaitSplit(t, l, membersOf(adjacencies).split())
		})
	}, lab.KernelSRv6, lab.KernelSRv6XDP)
}

func TestLocalAndNullLabels(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		// a asks for explicit null for its prefix SID of each family.
		l.Headend.MPLS("route add 16000 dev lo", "route add 16104 as 0 via inet 10.0.10.2", "route add 16106 as 2 via inet6 2001:db8:a::2")
		const labels = "dataplane: {labels: {label: 16100, next_hops: {via: 127.0.0.1, interface: lo, out_label: pop}}}\n"
		lists := []localList{{given: "16000 17001 16009", wire: "a 17001,16009"}, {given: "16100 16000 17002 16009", wire: "b 17002,16009"}}
		d := l.StartDaemon(mode, labels+patientLiveness+steered(policyOf(100, membersOf(lists))))
		l.Step("our own labels are popped", func(t *testing.T) { wantStarts(t, l, d, lists) })

		l.Step("a null at the bottom is the payload's", func(t *testing.T) {
			nulls := membersOf([]localList{{given: "16106"}, {given: "16104"}, {given: "16000 16001 2"}, {given: "16001 0"}})
			d.Reload(patientLiveness + steered(policyOf(100, nulls, "binding_sid: 30000")))
			wantPath(t, l.Send(lab.Flows(lab.Destination4, 100)), "a 0")
			wantPath(t, l.Send(lab.Flows(lab.Destination6, 100)), "a 2")
			wantTraced(t, l, d, lab.Flows(lab.Destination4, 1), 1496)
			check(t, offerBound(l, "30000", lab.BothFamilies(100), false).Intact())
			for id := range nulls {
				awaitProbed(t, d, uint32(id+1), answering)
			}
		})
		stepIPv6MTU(l, d, 1496, 1396)
	}, lab.KernelMPLS, lab.KernelMPLSXDP)
}
