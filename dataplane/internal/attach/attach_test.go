package attach

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	logtest "github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const lo, in0, in1, core0, core1, red = 1, 2, 3, 4, 5, 6

// router stands in for the network and the BPF programs.
type router struct {
	*network.View
	rules    []rtnl.Rule
	attached []ebpf.Interface
	answer   []dataplane.Attachment
	// bare are the links with neither tcx nor a qdisc.
	bare []int
}

func (r *router) Rules() []rtnl.Rule { return r.rules }

func (r *router) Attach(links []ebpf.Interface) ([]dataplane.Attachment, int) {
	r.attached = links
	return r.answer, 0
}

func (r *router) EgressAddsQdisc(link int) bool { return slices.Contains(r.bare, link) }

func (r *router) HasDrifted() bool { return false }

func newAttacher(adopted Needs, patterns ...string) (*Attacher, *router, *logtest.Hook) {
	log, logged := logtest.NewNullLogger()
	r := &router{rules: []rtnl.Rule{{Table: rtnl.MainTable}}, View: network.NewView(
		rtnl.Link{Index: lo, Name: "lo", Loopback: true}, rtnl.Link{Index: in0, Name: "in0"}, rtnl.Link{Index: in1, Name: "in1", Master: red},
		rtnl.Link{Index: core0, Name: "core0"}, rtnl.Link{Index: core1, Name: "core1"}, rtnl.Link{Index: red, Name: "red", Table: 10},
	)}
	a := New(r, r, adopted, problem.NewList(log), log)
	a.Configure(patterns)
	a.SetEncap(features.Encap{Ingress: len(patterns) > 0})
	return a, r, logged
}

func TestEachLinkGetsWhatItNeeds(t *testing.T) {
	a, r, _ := newAttacher(Needs{}, "in*")
	r.rules = []rtnl.Rule{{Table: 7}, {Table: 100, Selector: rtnl.Selector{Incoming: "in0"}}, {Table: 200, Selector: rtnl.Selector{Incoming: "in9"}}, {Table: rtnl.MainTable}}
	a.Attach(Needs{Underlay: []int{core0, core1}, Labelled: []int{core1}, Tables: []uint32{10, 100, 200}})
	if diff := cmp.Diff([]ebpf.Interface{
		{Index: in0, Ingress: true, Tables: []uint32{100, rtnl.MainTable}},
		{Index: in1, Ingress: true, Tables: []uint32{10}},
		{Index: core0, Underlay: true},
		{Index: core1, Underlay: true, Egress: true},
	}, r.attached); diff != "" {
		t.Error(diff)
	}
}

func TestPatternsLeaveOutLoopbackAndVRFs(t *testing.T) {
	a, _, _ := newAttacher(Needs{}, "*", "red", "late*")
	if ingress := a.Attach(Needs{}).Ingress; !slices.Equal(ingress, []string{"in0", "in1", "core0", "core1", "red"}) {
		t.Errorf("ingress = %q", ingress)
	}
	want := []string{"no interface matches late* of dataplane.interfaces, which should list where steered traffic arrives"}
	if problems := a.problems.Texts(); !slices.Equal(problems, want) {
		t.Errorf("problems = %q", problems)
	}
}

func TestAdoptedLinksAreServedUntilSweep(t *testing.T) {
	a, r, _ := newAttacher(Needs{Underlay: []int{core0}})
	a.Attach(Needs{})
	if len(r.attached) != 1 || a.IsStale() {
		t.Fatalf("attached = %+v, stale = %v", r.attached, a.IsStale())
	}
	a.Sweep()
	if !a.IsStale() {
		t.Error("Sweep left nothing to do")
	}
	a.Attach(Needs{})
	if len(r.attached) > 0 {
		t.Errorf("attached = %+v", r.attached)
	}
}

func TestFailureIsLoggedOnceAndStands(t *testing.T) {
	a, r, logged := newAttacher(Needs{}, "in0")
	r.answer = []dataplane.Attachment{{Interface: "in0", Hook: "xdp", Error: "busy"}}
	a.Attach(Needs{})
	outcome := a.Attach(Needs{})
	if !outcome.Failed || len(logged.Entries) != 1 || !slices.Equal(a.Problems(), []string{"in0 has no xdp program: busy"}) {
		t.Errorf("outcome = %+v, logged %d, problems = %q", outcome, len(logged.Entries), a.Problems())
	}
}

func TestPatternsMatchAlternativeNamesButNoTunnelDevice(t *testing.T) {
	a, r, _ := newAttacher(Needs{}, "enp*", "pccd*", "pccd0")
	a.Notice(r.Replace(network.NewView(
		rtnl.Link{Index: 2, Name: "eth0", AltNames: "uplink\x00enp1s0\x00"}, rtnl.Link{Index: 3, Name: "eth1"},
		rtnl.Link{Index: 4, Name: "pccd0"}, rtnl.Link{Index: 5, Name: "pccd10p"}, rtnl.Link{Index: 6, Name: "pccd-in"},
	)))
	if ingress := a.Attach(Needs{}).Ingress; !slices.Equal(ingress, []string{"eth0", "pccd-in"}) {
		t.Errorf("ingress = %q", ingress)
	}
}

func TestLabelledLinkGetsNoQdiscUnderInheritedTraffic(t *testing.T) {
	a, r, _ := newAttacher(Needs{Underlay: []int{in0, core0}})
	r.bare = []int{core0, core1}
	links := []int{in0, core0, core1}
	expect := func(want ...int) {
		t.Helper()
		a.Attach(Needs{Underlay: links, Labelled: links})
		var got []int
		for _, link := range r.attached {
			if link.Egress {
				got = append(got, link.Index)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("links with the egress program = %v, want %v", got, want)
		}
	}
	expect(in0, core1)
	a.Sweep()
	expect(in0, core1)
	a.Notice(network.Changes{Links: []network.LinkChange{{Old: rtnl.Link{Index: core0, Up: true}, New: rtnl.Link{Index: core0}}}})
	expect(in0, core0, core1)
}
