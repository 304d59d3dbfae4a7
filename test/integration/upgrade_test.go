package integration

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

func TestUpgradeLosesNoPacketAndMovesNoFlow(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce, controller := listenOnTail(l, "192.0.2.14"), controllerOn(t, l.Tail, bgpOnTail)
		// The PCE's policy takes the usual destinations; the file's and BGP's take one each.
		ofFile, ofBGP := netip.MustParseAddr("2001:db8:e:2::1"), netip.MustParseAddr("198.19.0.1")
		configured := members{onA(mode, 2, 1), onB(mode, 2, 2), onA(mode, 3, 4)}
		if mode.XDP {
			l.PrepareXDP()
		}
		d := l.Headend.NewDaemon(mode, pce.config()+"pcep: {state_timeout: forever}\ndataplane: {sweep_after: 1s}\n"+
			bgpSection+controller.neighbor("steering: true")+
			lab.Steering+"  - {prefix: \"2001:db8:e:2::/64\", color: 200, endpoint: \"fc00:e::1\"}\n"+
			"policies:\n"+policyOf(200, configured))
		today := d.Program
		d.Program = format1Program(t, "pccd")
		d.Start()

		pce.accept(t)
		// After an update or a drain, which flow takes which list depends on history.
		lsp := pce.initiate(t, members{onA(mode, 1, 5), onB(mode, 1, 1), onA(mode, 4, 2)})
		updated := members{onA(mode, 1, 1), onB(mode, 1, 2), onA(mode, 4, 2), onB(mode, 4, 1)}
		pce.update(t, updated)
		advertised := members{onA(mode, 5, 3), onB(mode, 5, 1)}
		route := bgpPath("from-bgp", 200, advertised)
		route.Color = 300
		controller.announce(route, bgpRoute{Prefix: "198.19.0.0/24", Color: 300, Endpoint: bgpEndpoint})
		controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return s.Families[1].Best == 1 && s.Families[2].Best == 1 })
		d.Command("drain", "--color", "200", "--endpoint", bgpEndpoint, "--path", "static", "--id", "3")

		flows := slices.Concat(lab.BothFamilies(80), lab.Flows(ofFile, 40), withSize(lab.Flows(ofBGP, 40), 1400))
		usual := l.Send(flows)
		wantSplit(t, usual[:80], updated.split())
		wantSplit(t, usual[80:120], configured[:2].split())
		wantSplit(t, usual[120:], advertised.split())

		// The second round reads what the first has migrated.
		for _, event := range []string{"upgrade", "next restart"} {
			stream := l.Stream(flows)
			d.Stop()
			stream.Round()
			d.Program = today
			d.Start()
			pce.accept(t)
			if event == "upgrade" {
				controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return bgpIsUp(s) && bgpIsComplete(s) })
			}
			d.AwaitLog(sweptLine)
			stream.Round()
			result := stream.Stop()
			if err, moved := result.Intact(), result.Moved(usual); err != nil || moved > 0 {
				t.Fatalf("%s: %d of %d packets left their list: %v", event, moved, len(result), err)
			}
			t.Logf("%s: all %d packets arrived on their lists", event, len(result))
			if again, _ := pce.Lookup("gold"); again.LSP == nil || again.LSP.ID != lsp.LSP.ID {
				t.Errorf("%s: the LSP was %+v, and is reported as %+v", event, lsp.LSP, again.LSP)
			}
		}
		_, err := os.Stat(filepath.Join(d.StateDir, "state.db.format1"))
		check(t, err)

		// What was adopted is in pccd's hands.
		d.Command("undrain", "--color", "200", "--endpoint", bgpEndpoint, "--path", "static", "--id", "3")
		wantSplit(t, l.Send(lab.Flows(ofFile, 400)), configured.split())
		l.BulkTCP(l.Source, lab.Destination6, bulkSize())
	}, lab.EBPF.AlsoInGuest(), lab.EBPFXDP, lab.KernelSRv6, lab.KernelSRv6XDP, lab.KernelMPLS, lab.KernelMPLSXDP)
}
