package integration

import (
	"bytes"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

const bindingRanges = `binding_sids: {mpls: {first: 31000, last: 31099}, srv6: "fc00:0:b5::/112"}` + "\n"

var allocatedBinding = regexp.MustCompile(`\b310\d\d\b|fc00:0:b5::[0-9a-f]*`)

func TestBindingSIDs(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		sid := "fc00:0:b1::100"
		if mode.MPLS {
			sid = "30000"
		}
		binding := `binding_sid: "` + sid + `"`
		lists := aToB(mode, 3, 1)
		d := l.StartDaemon(mode, bindingRanges+steered(policyOf(100, lists, binding)))
		flows, few := lab.BothFamilies(1000), lab.BothFamilies(20)

		l.Step("a specified one splits by weight", func(t *testing.T) {
			result := sendBound(t, l, sid, flows, false)
			wantSplit(t, result, lists.split())
			wantUnmoved(t, sendBound(t, l, sid, flows, false), result)
		})
		if mode.MPLS {
			l.Step("labels below it stay", func(t *testing.T) {
				result := l.Send(lab.With(flows, func(f *lab.Flow) { f.Labels = []lab.Label{{Value: 30000}, {Value: 18064}} }))
				wantSplit(t, result, lab.Split{"a 16009,18064": 3, "b 16009,18064": 1})
			})
		}
		l.Step("an allocated one replaces it", func(t *testing.T) {
			d.Reload(bindingRanges + steered(policyOf(100, lists, "binding_sid: auto")))
			wantPath(t, offerBound(l, sid, few, false), lab.Lost)
			allocated := allocatedBinding.FindString(strings.Join(activeBindings(d), " "))
			if allocated == "" {
				t.Fatalf("the binding SIDs are %v, want one of the range", activeBindings(d))
			}
			wantSplit(t, sendBound(t, l, allocated, flows, false), lists.split())
		})
		l.Step("classes apply", func(t *testing.T) {
			policy := newClassed(mode)
			d.Reload(bindingRanges + policy.config(binding))
			wantSplit(t, sendBound(t, l, sid, flows, true), policy.class5.split())
			wantSplit(t, sendBound(t, l, sid, flows, false), policy.class0.split())
		})
		l.Step("an invalid policy is routed around", func(t *testing.T) {
			d.Reload(bindingRanges + steered(policyOf(100, unreachable(mode), binding)))
			wantPath(t, l.Send(few), lab.Plain)
		})
		l.Step("drop-upon-invalid drops and counts", func(t *testing.T) {
			d.Reload(bindingRanges + steered(policyOf(100, members{onA(mode, 1, 1)}, binding, "drop_upon_invalid: true")))
			wantPath(t, l.Send(few), mode.ViaA().Path)
			removeFirstSID(l, mode, "a")
			defer l.RestoreRoutes()
			d.Await(100, func(p lab.Policy) bool { return !p.Up })
			before := counted(d, "invalid")
			wantPath(t, l.Offer(few), lab.Lost)
			wantPath(t, offerBound(l, sid, few, false), lab.Lost)
			if drops := counted(d, "invalid") - before; drops != 2*uint64(len(few)) {
				t.Errorf("%d drops are counted, of %d: %v", drops, 2*len(few), showDataplane(d).Counters)
			}
			wantPath(t, l.OfferFrom(l.Headend, "", few), lab.Lost)
			l.RestoreRoutes()
			awaitSplit(t, l, lab.Split{mode.ViaA().Path: 1})
		})
		l.Step("drop-upon-invalid does not wait for pccd", func(t *testing.T) {
			d.Kill()
			l.Headend.IP("link set to-a down")
			wantPath(t, l.Offer(few), lab.Lost)
			wantPath(t, l.OfferFrom(l.Headend, "", few), lab.Lost)
			d.WriteConfig(bindingRanges + steered(policyOf(100, members{onA(mode, 1, 1)})))
			d.Start()
			awaitSplit(t, l, lab.Split{lab.Plain: 1})
		})
	})
}

func TestBindingSIDsTakenByOthers(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		sid, use := "fc00:0:b1::100", func(verb, sid string) { l.Headend.IP("addr " + verb + " " + sid + "/128 dev lo") }
		if mode.MPLS {
			sid = "30000"
			use = func(verb, sid string) { l.Headend.MPLS("route " + verb + " " + sid + " dev lo") }
		}
		lists, flows := aToB(mode, 3, 1), lab.BothFamilies(1000)
		d := l.StartDaemon(mode, bindingRanges+steered(policyOf(100, lists, `binding_sid: "`+sid+`"`)))
		awaitBindings := func(wanted func([]string) bool) []string {
			return d.Await(100, func(p lab.Policy) bool { return p.Up && wanted(p.Active().BindingSIDs) }).Active().BindingSIDs
		}

		l.Step("a specified one is given up until it is free", func(t *testing.T) {
			use("replace", sid)
			awaitBindings(func(sids []string) bool { return len(sids) == 0 })
			wantSplit(t, l.Send(flows), lists.split())
			use("del", sid)
			awaitBindings(func(sids []string) bool { return slices.Contains(sids, sid) })
			wantSplit(t, sendBound(t, l, sid, flows, false), lists.split())
		})
		l.Step("one that was allocated before a restart is replaced", func(t *testing.T) {
			d.Reload(bindingRanges + steered(policyOf(100, lists, "binding_sid: auto")))
			first := awaitBindings(func(sids []string) bool { return len(sids) == 1 && sids[0] != sid })[0]
			d.Stop()
			use("replace", first)
			d.Start()
			second := awaitBindings(func(sids []string) bool { return len(sids) == 1 && sids[0] != first })[0]
			wantSplit(t, sendBound(t, l, second, flows, false), lists.split())
			use("del", first) // fails if pccd removed it
		})
	})
}

func activeBindings(d *lab.Daemon) []string { return d.Policy(100).Active().BindingSIDs }

// afterBinding is the segment that follows an SRv6 binding SID.
var afterBinding = netip.MustParseAddr("fc00:e::2")

// offerBound sends flows as an upstream headend would, with a binding SID as
// the active segment. Only that outer layer says whether they are class 5.
func offerBound(l *lab.Lab, binding string, flows []lab.Flow, class5 bool) lab.Result {
	return l.OfferFrames(len(flows), func(i int, tag []byte) []byte {
		flow := flows[i]
		if value, err := strconv.ParseUint(binding, 10, 20); err == nil {
			flow.Labels = []lab.Label{{Value: uint32(value)}}
			if class5 {
				flow.Labels[0].TC = 6
			}
			return flow.Frame(tag)
		}
		outer := lab.Flow{Source: lab.Source6, Destination: netip.MustParseAddr(binding), FlowLabel: uint32(i + 1)}
		if class5 {
			outer.DSCP = dscpEF
		}
		srh := wantedSRH(flow, []netip.Addr{outer.Destination, afterBinding}, false)
		return outer.Ethernet(outer.IP(lab.ProtocolRouting, append(srh, flow.IP(lab.ProtocolUDP, flow.UDP(tag))...)))
	})
}

// sendBound is offerBound for packets that must arrive.
func sendBound(t *testing.T, l *lab.Lab, binding string, flows []lab.Flow, class5 bool) lab.Result {
	t.Helper()
	result := offerBound(l, binding, flows, class5)
	for i, fate := range result {
		if len(fate.Wire) != 1 || fate.Delivered != 1 {
			t.Fatalf("packet %d was delivered %d times; the split is %v", i, fate.Delivered, result.Split())
		}
		if fate.Wire[0].Outer == nil {
			continue
		}
		// RFC 8986 section 4.13: the packet moves on to its next segment, one hop older.
		want := bytes.Clone(fate.Sent[14:])
		want[7]--
		copy(want[24:], afterBinding.AsSlice())
		want[40+3]--
		if got := fate.Wire[0].Inner; !bytes.Equal(got, want) {
			t.Fatalf("the packet inside is\n%x, want\n%x", got, want)
		}
	}
	return result
}
