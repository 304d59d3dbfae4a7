package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

func TestBGPWeightedPolicy(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		controller := controllerOn(t, l.Tail, bgpOnTail)
		config := lab.Steering + bgpSection + controller.neighbor()
		d := l.StartDaemon(mode, config)
		const idA, idB = 0x01020304, 0xfffefdfc
		lists := members{{mode.ViaA(), idA, 3}, {mode.ViaB(), idB, 1}}
		controller.announce(bgpPath("gold", 200, lists))
		awaitActivePath(d, "gold")

		result := l.Send(lab.BothFamilies(10000))
		t.Log("3:1 gave", result.Split())
		check(t, result.Follows(lists.split(), 2))
		path := d.Policy(100).Active()
		for _, m := range lists {
			if got, want := path.List(m.id).Packets, uint64(result.Counts()[m.Path]); got != want || path.Origin != "bgp" {
				t.Errorf("list %d of a path from %s counts %d packets, and the wire saw %d", m.id, path.Origin, got, want)
			}
		}

		flows := lab.BothFamilies(someFlows)
		l.Step("drain and undrain", func(t *testing.T) {
			list := []string{"--color", "100", "--endpoint", bgpEndpoint, "--path", "gold", "--id", fmt.Sprint(idA)}
			d.Command(append([]string{"drain"}, list...)...)
			wantPath(t, l.Send(flows[:200]), mode.ViaB().Path)
			d.Command(append([]string{"undrain"}, list...)...)
			wantSplit(t, l.Send(flows), lists.split())
		})
		l.Step("settings by ID", func(t *testing.T) {
			d.Reload(config + fmt.Sprintf("list_settings: [{color: 100, endpoint: %q, candidate_path: bgp/200, id: %d, weight: 9}]\n", bgpEndpoint, uint32(idB)))
			wantSplit(t, l.Send(flows), aToB(mode, 3, 9).split())
			d.Reload(config)
			controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return s.Up && s.Counters.Sessions == 1 })
		})
		l.Step("new weights keep the counters", func(t *testing.T) {
			before := d.Policy(100).Active().List(idA).Packets
			lists[1].weight = 12
			controller.announce(bgpPath("gold", 200, lists))
			d.Await(100, func(p lab.Policy) bool { return p.Active().List(idB).Weight == 12 })
			result := l.Send(flows)
			wantSplit(t, result, lists.split())
			if got, want := d.Policy(100).Active().List(idA).Packets, before+uint64(result.Counts()[mode.ViaA().Path]); got != want {
				t.Errorf("the list counts %d packets, not %d", got, want)
			}
			l.BulkTCP(l.Source, lab.Destination6, bulkSize())
		})
		l.Step("a bad ID withdraws the path and keeps the peering", func(t *testing.T) {
			bad := bgpPath("gold", 200, aToB(mode, 1, 1))
			bad.Lists[1].ID = 0
			bad.Lists[1].Extra = []byte{19, 4, 0, 0, 0, 7}
			controller.announce(bad)
			status := controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return len(s.Refused) == 1 })
			const reason = "segment list 2: sub-TLV 19 (Segment List ID) has length 4, not 6"
			if shown := d.Command("show", "bgp"); !strings.Contains(shown, reason) || !status.Up || status.Counters.Sessions != 1 {
				t.Errorf("pccd show bgp prints\n%s", shown)
			}
			wantPath(t, l.Send(flows[:200]), lab.Plain)
		})
	}, withoutXDP...)
}

func TestBGPAutomaticSteering(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		controller := controllerOn(t, l.Tail, bgpOnTail)
		d := l.StartDaemon(mode, bgpSection+controller.neighbor("steering: true"))
		lists, plain := aToB(mode, 3, 1), lab.Split{lab.Plain: 1}
		gold := bgpPath("gold", 200, lists)

		l.Step("routes, then the policy", func(t *testing.T) {
			controller.announce(bgpColored(100)...)
			controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return s.Families[2].Best+s.Families[3].Best == 2 })
			wantPath(t, l.Send(lab.BothFamilies(200)), lab.Plain)
			controller.announce(gold)
			awaitSplit(t, l, lists.split())
		})
		l.Step("the policy, then routes", func(t *testing.T) {
			controller.withdraw(bgpColored(100)...)
			awaitSplit(t, l, plain)
			controller.announce(bgpColored(100)...)
			awaitSplit(t, l, lists.split())
		})
		l.Step("the CO bits lead to an IPv4 policy with no endpoint", func(t *testing.T) {
			colorOnly, routes := bgpPath("any", 100, members{onA(mode, 2, 1)}), bgpColored(200)
			colorOnly.Color = 200
			colorOnly.Endpoint = "0.0.0.0"
			controller.announce(append(routes, colorOnly)...)
			d.AwaitUp(200)
			awaitSplit(t, l, plain)
			routes[0].ColorOnly, routes[1].ColorOnly = 1, 1
			controller.announce(routes...)
			awaitSplit(t, l, members{onA(mode, 2, 1)}.split())
		})
		l.Step("a route with a service SID is left alone", func(t *testing.T) {
			route := bgpColored(100)[0]
			route.ServiceSID = "fc00:e::d6"
			controller.announce(route)
			controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return len(s.Refused) == 1 })
			if shown := d.Command("show", "steering"); !strings.Contains(shown, "it needs an SRv6 service SID") {
				t.Errorf("pccd show steering prints\n%s", shown)
			}
			wantPath(t, l.Send(lab.Flows(lab.Destination6, 200)), lab.Plain)
		})
	}, lab.EBPF)
}

func TestBGPRestartsMoveNoFlow(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		controller := controllerOn(t, l.Tail, bgpOnTail)
		// The configured path would take over at the slightest gap.
		d := l.StartDaemon(mode, "policies:\n"+policyOf(100, members{onA(mode, 2, 1)})+bgpSection+controller.neighbor("steering: true"))
		routes, spare := append(bgpColored(100), bgpPath("gold", 200, aToB(mode, 3, 1))), bgpPath("spare", 150, aToB(mode, 1, 1))
		controller.announce(append(routes, spare)...)
		awaitActivePath(d, "gold")
		awaitSplit(t, l, aToB(mode, 3, 1).split())
		flows := lab.BothFamilies(100)
		usual := l.Send(flows)
		// A drain returns once it is on disk, and with it the routes.
		d.Command("drain", "--color", "100", "--endpoint", bgpEndpoint, "--path", "static", "--id", "2")
		d.Command("undrain", "--color", "100", "--endpoint", bgpEndpoint, "--path", "static", "--id", "2")

		// The controller is cut off for part of each restart.
		during := func(event string, goAway, comeBack func()) {
			t.Helper()
			stream := l.Stream(flows)
			goAway()
			controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return !s.Up && s.Families[1].Stale > 0 && s.Families[2].Stale == 1 })
			stream.Round()
			comeBack()
			l.B.IP("route replace 192.0.2.14/32 via 10.0.21.2")
			controller.awaitNeighbor(d, bgpIsComplete)
			result := stream.Stop()
			if err, moved := result.Intact(), result.Moved(usual); err != nil || moved > 0 {
				t.Fatalf("%s: %d of %d packets left their list: %v", event, moved, len(result), err)
			}
			t.Logf("%s: all %d packets arrived on their lists", event, len(result))
		}
		const cutOff = "route replace unreachable 192.0.2.14/32"
		during("SIGKILL of pccd", func() {
			d.Kill()
			l.B.IP(cutOff)
			d.Start()
		}, func() {})
		during("graceful restart of the controller", controller.Kill, func() {
			l.B.IP(cutOff)
			controller.start("--graceful-restart")
			controller.announce(routes...)
		})
		if path := d.Policy(100).Path("spare"); path.Name != "" {
			t.Errorf("a path that the controller forgot outlasts End-of-RIB: %+v", path)
		}
	}, lab.EBPF, lab.KernelSRv6)
}

func TestBGPPeeringWithMD5(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, _ lab.Mode) {
		l := lab.New(t)
		keyFile := filepath.Join(lab.TempDir(t), "bgp.key")
		const key, wrongKey = "correct horse", "battery staple"
		// pccd dials one over IPv6. The other, in another AS, dials pccd on a port of its own.
		dialled := startGoBGP(t, l.Tail, goBGPOptions{address: bgpEndpoint, headend: lab.Headend6.String(), asn: bgpAS, md5Key: key})
		dialling := startGoBGP(t, l.A, goBGPOptions{address: bgpOnA, headend: lab.Headend4.String(), asn: 4200000002, md5Key: key, dials: 1790})
		keyed := "md5_key_file: " + keyFile
		config := bgpSection + dialled.neighbor(keyed) + dialling.neighbor(keyed, "passive: true") + "  listen_port: 1790\n"
		check(t, os.WriteFile(keyFile, []byte(wrongKey+"\n"), 0o600))
		d := l.StartDaemon(lab.NoForwarding, config)
		dialled.announce(bgpPath("internal", 100, only("fc00:a::1")))
		dialling.announce(bgpPath("external", 200, only("16001")))

		dialled.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return strings.Contains(s.LastError, "TCP-MD5 key") })
		lab.Eventually(t, func() error {
			if counters := l.Headend.Run("nstat", "-as", "TcpExtTCPMD5Failure"); !strings.Contains(counters, "MD5Failure") {
				return fmt.Errorf("the headend has seen no wrong signature: %s", counters)
			}
			return nil
		})
		if policies := d.Policies(); len(policies) > 0 {
			t.Fatalf("with the wrong key there are policies: %+v", policies)
		}

		check(t, os.WriteFile(keyFile, []byte(key+"\n"), 0o600))
		d.Reload(config)
		dialled.awaitNeighbor(d, bgpIsUp)
		dialling.awaitNeighbor(d, bgpIsUp)
		d.Await(100, func(p lab.Policy) bool { return len(p.Paths) == 2 && p.Active().Name == "external" })
		if shown := d.Log() + d.Command("show", "bgp") + d.Command("show", "bgp", "--json"); strings.Contains(shown, key) || strings.Contains(shown, wrongKey) {
			t.Errorf("a key is shown in\n%s", shown)
		}
	}, lab.EBPF)
}
