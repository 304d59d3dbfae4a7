package integration

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// removeFirstSID takes away the headend's route to the SIDs of a or b.
func removeFirstSID(l *lab.Lab, mode lab.Mode, transit string) {
	if mode.MPLS {
		l.Headend.MPLS("route del " + mode.Via(transit, 1).Segments[0])
	} else {
		l.Headend.IP("route del fc00:" + transit + "::/32")
	}
}

func TestFollowsTheNetwork(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.FlushNeighbors()
		const interfaces = "dataplane: {interfaces: [to-source, \"late*\"]}\n"
		preferred, fallback := members{onA(mode, 1, 1)}, members{onB(mode, 2, 1)}
		d := l.StartDaemon(mode, interfaces+steered(fmt.Sprintf(
			`  - {color: 100, endpoint: "fc00:e::1", candidate_paths: [{name: first, preference: 200, %v}, {name: second, %v}]}`, preferred, fallback)))
		few := lab.BothFamilies(20)

		l.Step("from an empty neighbor table", func(t *testing.T) {
			wantSplit(t, l.Send(few), preferred.split())
			l.Headend.FlushNeighbors()
			wantSplit(t, l.Send(few), preferred.split())
		})
		l.Step("a neighbor changes its address", func(t *testing.T) {
			l.A.IP("link set to-headend address 02:00:00:00:aa:01")
			l.Headend.FlushNeighbors()
			awaitSplit(t, l, preferred.split())
		})
		l.Step("the route to a first SID moves", func(t *testing.T) {
			defer l.RestoreRoutes()
			if mode.MPLS {
				l.Headend.MPLS("route replace 16001 as 17002 via inet6 2001:db8:b::2")
				awaitSplit(t, l, lab.Split{"b 17002,16009": 1})
				return
			}
			l.B.IP("route add fc00:a::/32 via 2001:db8:be::2")
			l.Headend.IP("route replace fc00:a::/32 via 2001:db8:b::2")
			awaitSplit(t, l, lab.Split{"b fc00:a::1,fc00:e::1": 1})
		})
		l.Step("the route to a first SID goes", func(t *testing.T) {
			defer l.RestoreRoutes()
			removeFirstSID(l, mode, "a")
			policy := d.Await(100, func(p lab.Policy) bool { return p.Active().Name == "second" })
			if list := policy.Path("first").List(1); list.State != "down" || list.Reason == "" {
				t.Errorf("the list is %+v", list)
			}
			wantSplit(t, l.Send(few), fallback.split())
			removeFirstSID(l, mode, "b")
			awaitSplit(t, l, lab.Split{lab.Plain: 1})
			l.RestoreRoutes()
			awaitSplit(t, l, preferred.split())
		})
		l.Step("the far end of a link goes down", func(t *testing.T) {
			l.A.IP("link set to-headend down")
			awaitSplit(t, l, fallback.split())
			l.A.IP("link set to-headend up", "route replace default via 2001:db8:a::1", "route replace default via 10.0.10.1")
			awaitSplit(t, l, preferred.split())
		})
		l.Step("a more specific route wins", func(t *testing.T) {
			l.Headend.IP("route add 2001:db8:e::/120 via 2001:db8:a::2", "route add 198.18.0.0/28 via 10.0.10.2")
			awaitSplit(t, l, lab.Split{"a": 1})
			l.Headend.IP("route del 2001:db8:e::/120", "route del 198.18.0.0/28")
			awaitSplit(t, l, preferred.split())
		})
		l.Step("ECMP towards the first SID is used", func(t *testing.T) {
			tail := mode.ViaA().Segments[1]
			d.Reload(interfaces + steered(policyOf(100, only(tail))))
			for _, destination := range bothDestinations {
				flows := lab.Flows(destination, 1000)
				first := l.Send(flows)
				wantSplit(t, first, lab.Split{"a " + tail: 1, "b " + tail: 1})
				wantUnmoved(t, l.Send(flows), first)
			}

			// The choice of link must not depend on the choice of list.
			other := lab.List{Segments: []string{"fc00:e::2"}}
			if mode.MPLS {
				other.Segments = []string{"16009", "18001"}
			}
			d.Reload(interfaces + steered(policyOf(100, append(only(tail), member{other, 2, 1}))))
			second := strings.Join(other.Segments, ",")
			wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lab.Split{"a " + tail: 1, "b " + tail: 1, "a " + second: 1, "b " + second: 1})
		})
		l.Step("an interface appears later", func(t *testing.T) {
			policy := newClassed(mode)
			d.Reload(interfaces + policy.config())
			l.Headend.IP("link add late0 address 02:00:00:00:01:05 up type veth peer name late netns " + l.Source.Name)
			l.Source.IP("link set late up")
			defer l.SendOn("late")()
			// Only a program on the new interface can tell the class.
			lab.Eventually(t, func() error {
				result := l.Offer(withDSCP(few, dscpAF11))
				return cmp.Or(result.Follows(policy.class1.split(), 0), result.Intact())
			})
		})
	})
}

// The steered prefixes cover the first SIDs, more specifically than their
// routes do, and the PCE, a local address and the links to the neighbors.
func TestSteeringCoversTheUnderlay(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		local := []netip.Addr{netip.MustParseAddr("2001:db8:e::77"), netip.MustParseAddr("198.18.0.77")}
		l.Headend.IP("address add 2001:db8:e::77/128 dev lo nodad", "address add 198.18.0.77/32 dev lo")
		l.Tail.IP("address add 2001:db8:e::9/128 dev lo nodad")
		pce := listenOnTail(l, "2001:db8:e::9")
		config := pce.config() + lab.Steering
		for _, prefix := range []string{"fc00:a::/48", "fc00:b::/48", "fc00:e::/48", "::/0", "0.0.0.0/0"} {
			config += fmt.Sprintf("  - {prefix: %q, color: 100, endpoint: \"fc00:e::1\"}\n", prefix)
		}
		d := l.StartDaemon(mode, config)
		pce.accept(t)
		pce.initiate(t, members{onA(mode, 1, 1)})
		wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaA().Path)

		l.Step("local addresses answer", func(t *testing.T) {
			for _, address := range local {
				lab.Eventually(t, func() error { return l.Source.Reach(address) })
				wantPath(t, l.Offer(lab.Flows(address, 5)), lab.Lost)
			}
		})
		l.Step("the PCE is reached when the policy's path is broken", func(t *testing.T) {
			if mode.MPLS {
				l.A.MPLS("route del 16009")
			} else {
				l.A.IP("route add blackhole fc00:e::/32 metric 1")
			}
			pce.update(t, members{onB(mode, 1, 1)})
			wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaB().Path)
		})
		l.Step("a first SID does not resolve through the policy itself", func(t *testing.T) {
			defer l.RestoreRoutes()
			removeFirstSID(l, mode, "b")
			d.Await(100, func(p lab.Policy) bool { return !p.Up })
			wantPath(t, l.Send(lab.BothFamilies(100)), lab.Plain)
		})
	})
}

func steeredInto(tableOrVRF string, lists members) string {
	return strings.ReplaceAll(lab.Steering, `"fc00:e::1"}`, `"fc00:e::1", `+tableOrVRF+`}`) + "policies:\n" + policyOf(100, lists)
}

func TestSteeringIntoTableAndVRF(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists, few := aToB(mode, 3, 1), lab.BothFamilies(100)
		d := l.StartDaemon(mode, steeredInto("table: 77", lists))

		l.Step("a table", func(t *testing.T) {
			wantPath(t, l.Send(few), lab.Plain)
			rules := func(verb string) {
				l.Headend.IPWith([]string{"-4"}, "rule "+verb+" iif to-source pref 500 lookup 77")
				l.Headend.IPWith([]string{"-6"}, "rule "+verb+" iif to-source pref 500 lookup 77")
			}
			rules("add")
			defer rules("del")
			awaitSplit(t, l, lists.split())
			wantPath(t, l.OfferFrom(l.Headend, "", few), lab.Plain)
		})
		l.Step("a table that a rule picks by source", func(t *testing.T) {
			rules := func(verb string) {
				l.Headend.IPWith([]string{"-4"}, "rule "+verb+" from 10.0.5.2 pref 500 lookup 77")
				l.Headend.IPWith([]string{"-6"}, "rule "+verb+" from 2001:db8:5::2 pref 500 lookup 77")
			}
			rules("add")
			defer rules("del")
			awaitSplit(t, l, lists.split())
			wantPath(t, l.Send(fromManyHosts(few)), lab.Plain)
		})
		l.Step("a VRF that appears later", func(t *testing.T) {
			// The VRF has no route to any SID: outer packets use the main table.
			// The main table steers the same prefixes into another policy.
			inMain := members{onA(mode, 2, 1)}
			d.Reload(strings.Replace(steeredInto("vrf: blue", lists), "policies:\n",
				strings.ReplaceAll(strings.TrimPrefix(lab.Steering, "\nsteering:\n"), "100", "200")+"policies:\n"+policyOf(200, inMain), 1))
			_, err := l.Headend.Exec("ip", "link", "add", "blue", "up", "type", "vrf", "table", "88")
			lab.Need(t, err == nil, "VRF devices")
			l.Headend.IP("link set to-source master blue", "route add unreachable default vrf blue metric 4278198272",
				"route add unreachable ::/0 vrf blue metric 4278198272")

			awaitSplit(t, l, lists.split())
			// Local and forwarded packets take turns, since seg6 once shared a route cache between them.
			for range 2 {
				inside, outside := l.OfferFrom(l.Headend, "blue", lab.BothFamilies(200)), l.OfferFrom(l.Headend, "", few)
				check(t, cmp.Or(inside.Intact(), outside.Intact()))
				wantSplit(t, inside, lists.split())
				wantSplit(t, outside, inMain.split())
				wantSplit(t, l.Send(few), lists.split())
			}
			lab.Eventually(t, func() error { return refusesAbove(l, lab.BothFamilies(4), 1500-overheadOf(mode, mode.ViaA())) })
		})
	}, lab.EBPF.AlsoInGuest(), lab.EBPFXDP, lab.KernelSRv6, lab.KernelSRv6XDP, lab.KernelMPLS)
}
