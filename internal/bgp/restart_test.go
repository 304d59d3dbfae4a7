package bgp

import (
	"fmt"
	"net"
	"testing"
	"time"
)

const restarted, afterNotification = 0x8000, 0x4000

var keepsForwarding = gracefulRestart(restarted|120, policy6+"80", unicast4+"80")

func everyEndOfRIB() []string {
	return []string{endOfRIB(policy4), endOfRIB(policy6), endOfRIB(unicast4), endOfRIB(unicast6)}
}

func TestGracefulRestartKeepsRoutesUntilEndOfRIB(t *testing.T) {
	r := newRig(t, 1).start()
	blue := extended(color(100, 0))
	n := r.connect(1, keepsForwarding)
	n.send(named("kept", 100, 1), named("forgotten", 200, 1), colored(blue, "10.1.0.0/16"), colored(blue, "2001:db8:1::/48"))
	n.hangUp()
	r.holds("kept", "forgotten", "10.1.0.0/16 into 100")
	if family := r.status(1).Families[1]; family.Stale != 2 || time.Until(family.StaleUntil) < time.Minute {
		t.Fatalf("got %+v", family)
	}

	changes := r.changes.Load()
	n = r.connect(1, keepsForwarding)
	n.send(named("kept", 100, 1))
	r.holds("kept", "forgotten", "10.1.0.0/16 into 100")
	wantEqual(t, changes, r.changes.Load())
	n.send(endOfRIB(policy6))
	r.holds("kept", "10.1.0.0/16 into 100")
	n.send(endOfRIB(unicast4))
	r.holds("kept")
}

// The cases are those of RFC 4724 section 4.2.
func TestWhatEndsAGracefulRestart(t *testing.T) {
	for name, end := range map[string]func(r *rig, n *remote){
		"a notification":       func(_ *rig, n *remote) { n.write(message(3, "0602")) },
		"a fault of its own":   func(_ *rig, n *remote) { n.write(message(2, "ffff0000")) },
		"no capability":        func(r *rig, n *remote) { n.hangUp(); r.connect(1) },
		"forwarding not kept":  func(r *rig, n *remote) { n.hangUp(); r.connect(1, gracefulRestart(120, policy6+"00")) },
		"a second restart":     func(r *rig, n *remote) { n.hangUp(); r.connect(1, keepsForwarding).hangUp() },
		"family not agreed on": func(r *rig, n *remote) { n.hangUp(); r.dial(1).establish("0104 00010049", keepsForwarding) },
		"the restart time": func(r *rig, n *remote) {
			n.hangUp()
			n = r.connect(1, gracefulRestart(1, policy6+"80"))
			n.send(named("p", 100, 1))
			n.hangUp()
		},
		"the stale time": func(r *rig, n *remote) {
			r.config.StaleTime = 10 * time.Millisecond
			r.must(r.reconfigure())
			n.hangUp()
			r.connect(1, keepsForwarding)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 1).start()
			n := r.connect(1, keepsForwarding)
			n.send(named("p", 100, 1))
			r.holds("p")
			end(r, n)
			r.comesToHold()
			wantEqual(t, 0, onLoop(r, func() int { return len(r.store) }))
		})
	}
}

func TestWithRFC8538OnlyAHardResetEndsRoutes(t *testing.T) {
	r := newRig(t, 1).start()
	capability := gracefulRestart(afterNotification|120, policy6+"80")
	n := r.connect(1, capability)
	n.send(named("p", 100, 1))
	n.write(message(3, "0400"))
	r.awaitError(1, "received hold timer expired (4/0)")

	n = r.connect(1, capability)
	deadline := r.status(1).Families[1].StaleUntil
	n.send(named("q", 200, 1))
	n.hangUp()
	n = r.connect(1, capability)
	r.holds("p", "q")
	if moved := r.status(1).Families[1].StaleUntil.Sub(deadline); moved > 0 {
		t.Errorf("flapping put the deadline off by %v", moved)
	}
	n.write(message(3, "0609 0602 03 627965"))
	r.awaitError(1, `received hard reset (6/9): administrative shutdown (6/2): "bye"`)
	r.holds()
}

func TestGracefulRestartCanBeSwitchedOff(t *testing.T) {
	r := newRig(t, 1)
	r.config.Neighbors[0].NoGracefulRestart = true
	n := r.start().connect(1, keepsForwarding)
	n.send(named("p", 100, 1))
	n.hangUp()
	r.holds()
}

func TestARestartedNeighborReplacesItsDeadSession(t *testing.T) {
	r := newRig(t, 1).start()
	r.connect(1, keepsForwarding).send(named("p", 100, 1))
	n := r.connect(1, keepsForwarding)
	wantEqual(t, "the neighbor restarted", r.status(1).LastError)
	r.holds("p")
	n.send(endOfRIB(policy6))
	r.holds()
}

func TestOwnRestartMovesNothing(t *testing.T) {
	r := newRig(t, 2).start()
	routes := func(neighbor, preference int) []string {
		return append([]string{
			named(fmt.Sprint("from ", neighbor), 100, 1, localPref(preference)), named(fmt.Sprint("only ", neighbor), 100+neighbor, 1),
			colored(localPref(preference)+extended(color(100+neighbor, 0)), "10.1.0.0/16"),
		}, everyEndOfRIB()...)
	}
	r.connect(1).send(routes(1, 100)...)
	r.connect(2).send(append(routes(2, 200), named("withdrawn meanwhile", 300, 1))...)
	before := r.contents()
	r.stop()

	r.start().holds(before...)
	changes := r.changes.Load()
	r.connect(2).hangUp()
	r.connect(1).send(routes(1, 100)...)
	second := r.connect(2)
	second.send(routes(2, 200)[:3]...)
	r.holds(before...)
	wantEqual(t, changes, r.changes.Load())
	wantEqual(t, false, r.converged())

	second.send(everyEndOfRIB()...)
	r.holds("from 2", "only 1", "only 2", "10.1.0.0/16 into 102")
	wantEqual(t, true, r.converged())
}

func TestRestoredRoutesGoWhenTheNeighborStaysAway(t *testing.T) {
	r := newRig(t, 1).start()
	var many []string
	for i := range 3 * batchSize {
		many = append(many, fmt.Sprintf("10.%d.%d.0/24", i/256, i%256))
	}
	r.connect(1).send(colored(extended(color(100, 0)), many...))
	r.stop()
	wantEqual(t, len(many), len(r.store))

	r.config.RestartTime = 10 * time.Millisecond
	await(t, true, r.start().converged)
	r.holds()
	r.stop()
	wantEqual(t, 0, len(r.store))
}

func TestStoredLayout(t *testing.T) {
	r := newRig(t, 1)
	r.config.Neighbors[0].Steering.VRF = "red"
	neighbor := "04" + hexOf(r.address(1).String())
	policyAttributes, routeAttributes := "c00804ffffff02 d0170009 000f0005 8100020070"+mandatory, "c01008 030b000000000064"+mandatory
	policyKey := string(unhex(neighbor + "000249 00000000 00 c0 00000001 00000064 20010db800000000000000000000000e"))
	routeKey := string(unhex(neighbor + "000101 00000000 03726564 100a01"))
	attributesField := func(attributes string) string { return fmt.Sprintf("1a%02x", len(unhex(attributes))) + attributes }
	want := memoryStore{
		"bgp-routes:" + policyKey: unhex("0a04c0000201 1210 20010db8000000000000000000000009" + attributesField(policyAttributes)),
		"bgp-routes:" + routeKey:  unhex("0a04c0000201 1210 20010db800000000000000000000000e" + attributesField(routeAttributes)),
	}
	r.start().connect(1).send(bare(100, 1, "c06301ff", noAdvertise, tunnel(name("p"))), colored(extended(color(100, 0)), "10.1.0.0/16"))
	r.stop()
	wantEqual(t, want, r.store)

	r.store = memoryStore{
		"bgp:" + policyKey: unhex("04c0000201 10 20010db8000000000000000000000009" + policyAttributes),
		"bgp:" + routeKey:  unhex("04c0000201 10 20010db800000000000000000000000e" + routeAttributes),
	}
	r.start().stop()
	wantEqual(t, want, r.store)
	wantEqual(t, "the BGP route for 10.1.0.0/16 from "+r.address(1).String(), describeRoute([]byte(routeKey), nil))
}

func TestRestoreDropsWhatItCannotUse(t *testing.T) {
	r := newRig(t, 2).start()
	r.connect(1).send(named("kept", 100, 1), colored(extended(color(100, 0)), "10.1.0.0/16"),
		bare(200, 1, extended(target(ownID)), tunnel(name("for the old router ID"))))
	r.connect(2).send(named("of a removed neighbor", 300, 1))
	r.stop()
	r.store["bgp:\xff"] = []byte{1}
	r.store["bgp-routes:"+string(unhex("04"+hexOf(r.address(1).String())+policy6+"00000000 00"+policyNLRI(401, 1)))] = []byte{0x0a, 4}
	r.store["bgp:"+string(unhex("04"+hexOf(r.address(1).String())+policy6+"00000000 00"+policyNLRI(400, 1)))] = []byte{4, 1}

	r.config.RouterID = addr("192.0.2.101")
	r.config.Neighbors = r.config.Neighbors[:1]
	r.config.Neighbors[0].Steering.Enabled = false
	r.start().holds("kept")
	r.stop()
	wantEqual(t, 1, len(r.store))
}

func TestReloadTouchesOnlyWhatChanged(t *testing.T) {
	r := newRig(t, 3).start()
	same, changed, removed := r.connect(1), r.connect(2), r.connect(3)
	same.send(named("same", 1, 1))
	changed.send(named("changed", 2, 1), colored(extended(color(1, 0)), "10.1.0.0/16"))
	removed.send(named("removed", 3, 1))

	r.config.Neighbors[1].Steering.Table = 7
	r.config.Neighbors[2].Address = r.address(4)
	r.config.ListenPort++
	r.must(r.reconfigure())
	changed.expect(3, "0606")
	removed.expect(3, "0603")
	r.holds("same", "changed", "10.1.0.0/16 into 1")

	same.send(named("still there", 1, 1))
	r.connect(2).send(append([]string{named("changed", 2, 1), colored(extended(color(1, 0)), "10.1.0.0/16")}, everyEndOfRIB()...)...)
	r.holds("still there", "changed", "10.1.0.0/16 into 1 in table 7")
	wantEqual(t, uint64(1), r.status(1).Counters.Sessions)
}

func TestAFailedReloadChangesNothing(t *testing.T) {
	r := newRig(t, 2).start()
	n := r.connect(1)
	good := r.config
	r.config.ListenPort = testPort + 1
	r.config.Neighbors = good.Neighbors[1:]
	taken, err := net.Listen("tcp", r.config.Listen().String())
	r.must(err)
	defer taken.Close()
	wantEqual(t, fmt.Sprintf("bgp.listen_address and listen_port: cannot listen on %s: address already in use", taken.Addr()), fmt.Sprint(r.reconfigure()))

	r.config = good
	n.send(named("one", 1, 1))
	r.connect(2).send(named("two", 2, 1))
	r.holds("one", "two")
}
