package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// bench is a lab whose headend is given, in turn, what ordinary routers have.
type bench struct {
	*lab.Lab
	mode   lab.Mode
	daemon *lab.Daemon
	// The links on which a takes frames from the headend, and SRv6 in the clear.
	wireToA, srv6ToA string
	undos            []func()
	lastPort         uint16
}

func newBench(t *testing.T, mode lab.Mode) *bench {
	t.Helper()
	b := &bench{Lab: lab.New(t), mode: mode, wireToA: "to-headend"}
	// Each probe must get its ICMP error.
	for _, node := range []*lab.Node{b.Headend, b.Tail} {
		node.SetSysctl("net/ipv4/icmp_ratemask", "0")
		node.SetSysctl("net/ipv6/icmp/ratelimit", "0")
	}
	return b
}

func (b *bench) undo(f func()) { b.undos = append(b.undos, f) }

func (b *bench) unload() {
	undos := b.undos
	b.undos = nil
	for _, undo := range slices.Backward(undos) {
		undo()
	}
}

// step runs a subtest, and undoes what that loaded.
func (b *bench) step(name string, step func(*testing.T)) {
	b.Step(name, func(t *testing.T) {
		defer b.unload()
		step(t)
	})
}

// add adds routes or addresses to a node, for as long as the set-up is loaded.
func (b *bench) add(node *lab.Node, kind string, objects ...string) {
	commands := func(verb string) (lines []string) {
		for _, object := range objects {
			lines = append(lines, kind+" "+verb+" "+object)
		}
		return lines
	}
	node.IP(commands("add")...)
	b.undo(func() { node.IP(commands("del")...) })
}

func (b *bench) addRule(rule string) {
	for _, family := range []string{"-4", "-6"} {
		b.Headend.IPWith([]string{family}, "rule add "+rule)
		b.undo(func() { b.Headend.IPWith([]string{family}, "rule del "+rule) })
	}
}

func (b *bench) addTable(chains string) {
	b.Headend.NFT("table inet router {" + chains + "\n}")
	b.undo(func() { b.Headend.NFT("delete table inet router") })
}

func (b *bench) setSysctl(path, value string) {
	usual := b.Headend.Sysctl(path)
	b.Headend.SetSysctl(path, value)
	b.undo(func() { b.Headend.SetSysctl(path, usual) })
}

// freshPort is a source port that conntrack has not seen.
func (b *bench) freshPort() uint16 {
	b.lastPort++
	return 20000 + b.lastPort
}

// freshFlows are n flows that conntrack has not seen, to each destination.
func (b *bench) freshFlows(n int, destinations ...netip.Addr) (flows []lab.Flow) {
	for _, destination := range destinations {
		flows = append(flows, lab.Flows(destination, n)...)
	}
	return lab.With(flows, func(f *lab.Flow) {
		f.SourcePort = b.freshPort()
		f.ID = f.SourcePort
	})
}

// fewFlows are fresh flows to both of the tail's destinations.
func (b *bench) fewFlows() []lab.Flow { return b.freshFlows(8, bothDestinations...) }

// awaitPath waits until pccd has followed a change, and then requires packets
// to take a path, and to arrive unless that is [lab.Lost].
func (b *bench) awaitPath(t *testing.T, flows func() []lab.Flow, path string) {
	t.Helper()
	lab.Eventually(t, func() error { return b.Offer(flows()).Follows(lab.Split{path: 1}, 0) })
	if path == lab.Lost {
		wantPath(t, b.Offer(flows()), path)
		return
	}
	wantDelivered(t, b.Deliver(flows()), path)
}

// awaitTunnelDevice waits until both of the tail's destinations are routed to it.
func (b *bench) awaitTunnelDevice(t *testing.T) {
	t.Helper()
	lab.Eventually(t, func() error {
		routes := b.Headend.IP("route get "+lab.Destination6.String(), "route get "+lab.Destination4.String())
		return wantEqual("the count of pccd0 in "+routes, strings.Count(routes, "dev pccd0"), 2, nil)
	})
}

// wantDelivered checks that all packets took a path, and arrived once.
func wantDelivered(t *testing.T, result lab.Result, path string) {
	t.Helper()
	wantPath(t, result, path)
	if i := slices.IndexFunc(result, func(f lab.Fate) bool { return f.Delivered != 1 }); i >= 0 {
		t.Errorf("packet %d of %d was %q, arrived %d times and drew %d ICMP errors",
			i, len(result), result[i].Path(), result[i].Delivered, len(result[i].Replies))
	}
}

// forgetPathMTUs makes the source's next transfers need the ICMP errors again.
func (b *bench) forgetPathMTUs() {
	b.Source.SetSysctl("net/ipv4/route/flush", "1")
	b.Source.IP("route replace ::/0 via 2001:db8:5::1")
}

func addresses(texts ...string) (parsed []netip.Addr) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParseAddr(text))
	}
	return parsed
}

// wantEqual passes on the error of what produced got.
func wantEqual[V comparable](what string, got, want V, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("%s is %v, want %v", what, got, want)
	}
	return err
}

func (b *bench) start(config string) *lab.Daemon {
	b.daemon = b.StartDaemon(b.mode, config)
	return b.daemon
}
