package bgp

import "testing"

const noPolicy = "there is no policy of color 100 endpoint 2001:db8::e"

func TestRouteAndPolicyInEitherOrder(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	n.send(colored(extended(color(100, 0)), "10.1.0.0/16"))
	r.holds("10.1.0.0/16: " + noPolicy)
	n.send(named("p", 100, 1), colored(extended(color(100, 0), color(200, 0)), "2001:db8:1::/48"))
	r.holds("p", "10.1.0.0/16 into 100", "2001:db8:1::/48 into 100")
	n.send(named("q", 200, 1), "0003 100a01 0000")
	r.holds("p", "q", "2001:db8:1::/48 into 200")
	n.send(colored("", "2001:db8:1::/48"))
	r.holds("p", "q")
	wantEqual(t, []string{}, r.findings(1))
}

func TestColorOnlyBits(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	classic := func(colorOnly int, prefix string) string {
		return update(mandatory, "400304 c0000202", extended(color(100, colorOnly))) + prefixNLRI(prefix)
	}
	n.send(named("other endpoint", 100, 1), classic(0, "10.0.0.0/24"), classic(1, "10.0.1.0/24"), classic(2, "10.0.2.0/24"), classic(3, "10.0.3.0/24"))
	const none = ": there is no policy of color 100 endpoint 192.0.2.2"
	r.holds("other endpoint", "10.0.0.0/24"+none, "10.0.1.0/24"+none, "10.0.2.0/24 into 100", "10.0.3.0/24"+none)
	n.send(update(reach(policy4, "192.0.2.9", "60 00000001 00000064 00000000"), mandatory, noAdvertise, tunnel(name("null"), segments(label(16001)))))
	r.holds("other endpoint", "null", "10.0.0.0/24"+none, "10.0.1.0/24 into 100", "10.0.2.0/24 into 100", "10.0.3.0/24"+none)
}

func TestALinkLocalNextHopCountsOnlyWithoutAGlobalOne(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	via := func(global string, colorOnly int, prefix string) string {
		nextHop := sized(1, hexOf(global), hexOf("fe80::9"))
		return update("900e"+sized(2, unicast6, nextHop, "00", prefixNLRI(prefix)), extended(color(100, colorOnly)), mandatory)
	}
	n.send(named("p", 100, 1), via("2001:db8::e", 0, "2001:db8:1::/48"), via("::", 0, "2001:db8:2::/48"), via("::", 2, "2001:db8:3::/48"))
	r.holds("p", "2001:db8:1::/48 into 100", "2001:db8:2::/48: there is no policy of color 100 endpoint fe80::9", "2001:db8:3::/48 into 100")
}

func TestARouteThatNeedsAServiceIsNotSteered(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	blue := extended(color(100, 0))
	n.send(named("p", 100, 1),
		colored(blue+"c028"+sized(1, "05", sized(2, "00 01", sized(2, "00", hexOf(sidA), "00 0012 00"))), "2001:db8:1::/48"),
		colored(blue+"c017"+sized(1, "000a", sized(2, "0a04 03e81100")), "10.2.0.0/16"),
		colored(blue+"c028"+sized(1, "01 0007 00 0000 00000005"), "10.3.0.0/16"),
		colored(blue, "fe80::/64"),
		update(reach("000104", "192.0.2.2", "28 03e811 0a04"), blue, mandatory))
	r.holds("p", "10.3.0.0/16 into 100",
		"2001:db8:1::/48: it needs an SRv6 service SID, which pccd does not push",
		"10.2.0.0/16: its tunnel attribute asks for a service label, which pccd does not push")
	wantEqual(t, []string{
		"not steered: the family's routes need a service label or SID, which pccd does not push",
		"not usable: fe80:: is a multicast or link-local address",
		"not steered: its tunnel attribute asks for a service label, which pccd does not push",
		"not steered: it needs an SRv6 service SID, which pccd does not push",
	}, r.findings(1))
}

func TestSteeringIsPerNeighbor(t *testing.T) {
	r := newRig(t, 3)
	r.config.Neighbors[0].Steering.Enabled = false
	r.config.Neighbors[1].Steering.MaxPrefixes = 2
	r.config.Neighbors[2].Steering.Table = 7
	r.start()
	blue := extended(color(100, 0))
	r.connect(1).send(named("p", 100, 1), colored(blue, "10.9.0.0/16"))
	r.connect(2).send(colored("", "10.8.0.0/16"), colored(blue, "2001:db8:1::/48"), colored(blue, "10.1.0.0/16", "10.2.0.0/16"))
	r.connect(3).send(colored(blue, "10.1.0.0/16"))
	r.holds("p", "2001:db8:1::/48 into 100", "10.1.0.0/16 into 100", "10.1.0.0/16 into 100 in table 7")
	wantEqual(t, []string{"ignored: steering is not enabled for this neighbor"}, r.findings(1))
	wantEqual(t, []string{"over limit: the neighbor's limit of 2 routes of this kind is reached"}, r.findings(2))
}
