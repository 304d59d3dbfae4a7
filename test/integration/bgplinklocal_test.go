package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

// unnumber gives the headend fe80::1 on one of its links, and the far end fe80::9.
func unnumber(headend *lab.Node, link string, neighbor *lab.Node) {
	headend.IP("address add fe80::1/64 nodad dev " + link)
	neighbor.IP("address add fe80::9/64 nodad dev to-headend")
}

func linkLocalController(t *testing.T, node *lab.Node, dials int, key string) *goBGP {
	t.Helper()
	return startGoBGP(t, node, goBGPOptions{address: "fe80::9%to-headend", headend: "fe80::1%to-headend", asn: bgpAS, dials: dials, md5Key: key})
}

func linkLocalNeighbor(t *testing.T, link, key string, passive bool) string {
	file := filepath.Join(lab.TempDir(t), "key")
	writeFile(t, file, key)
	return fmt.Sprintf("    - {address: 'fe80::9%%%s', local_address: 'fe80::1', asn: %d, md5_key_file: %q, passive: %t, steering: true, connect_retry: 200ms}\n",
		link, bgpAS, file, passive)
}

func awaitLinkLocal(t *testing.T, d *lab.Daemon, link string, wanted func(bgp.NeighborStatus) bool) {
	t.Helper()
	lab.Eventually(t, func() error {
		var found []bgp.NeighborStatus
		d.JSON(&found, "show", "bgp", "--peer", "fe80::9%"+link)
		if len(found) != 1 || found[0].Address.Zone() != link || !wanted(found[0]) {
			return fmt.Errorf("on %s the neighbors are %+v", link, found)
		}
		return nil
	})
}

func TestBGPTCPMD5WithOneLinkLocalAddressOnTwoLinks(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		dials      int
		keyA, keyB string
	}{"pccd dials": {0, "one", "two"}, "pccd listens": {179, "both", "both"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mode, l := lab.EBPF, lab.New(t)
			unnumber(l.Headend, "to-a", l.A)
			unnumber(l.Headend, "to-b", l.B)
			passive := test.dials != 0
			d := l.StartDaemon(mode, bgpSection+linkLocalNeighbor(t, "to-a", test.keyA, passive)+linkLocalNeighbor(t, "to-b", test.keyB, passive))
			a, b := linkLocalController(t, l.A, test.dials, test.keyA), linkLocalController(t, l.B, test.dials, test.keyB)
			a.announce(bgpPath("from a", 200, aToB(mode, 3, 1)))
			b.announce(append(bgpColored(100), bgpPath("from b", 100, aToB(mode, 0, 1)))...)
			for link, want := range map[string]int{"to-a": 1, "to-b": 3} {
				awaitLinkLocal(t, d, link, func(s bgp.NeighborStatus) bool {
					routes := 0
					for _, family := range s.Families {
						routes += family.Routes
					}
					return s.Up && s.MD5 && routes == want
				})
			}
			awaitSplit(t, l, aToB(mode, 3, 1).split())
			var policies []struct {
				Paths []struct{ ID, Source string } `json:"candidate_paths"`
			}
			d.JSON(&policies, "show", "policies")
			if got, want := fmt.Sprint(policies), "[{[{bgp/4200000001/192.0.2.14/200 fe80::9%to-a} {bgp/4200000001/192.0.2.14/100 fe80::9%to-b}]}]"; got != want {
				t.Errorf("the paths are %s, want %s", got, want)
			}

			// Each link's routes come back from the store as that neighbor's.
			d.Kill()
			a.Kill()
			b.Kill()
			d.Start()
			awaitActivePath(d, "from a")
			d.Reload(bgpSection + linkLocalNeighbor(t, "to-b", test.keyB, passive))
			awaitActivePath(d, "from b")
			wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaB().Path)
		})
	}
}

func TestBGPOverALinkThatComesLateAndIsRecreated(t *testing.T) {
	t.Parallel()
	for name, dials := range map[string]int{"pccd dials": 0, "pccd listens": 179} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			headend, d := cliDaemon(t, listeners("[fe80::1%late]:9189", "")+
				bgpSection+linkLocalNeighbor(t, "late", "key", dials != 0)+"  listen_address: fe80::1%late\n")
			for range 2 {
				wantText(t, awaitWaiting(t, d, 2), "there is no interface late")
				if dials == 0 {
					awaitLinkLocal(t, d, "late", func(s bgp.NeighborStatus) bool { return strings.Contains(s.LastError, "no interface late") })
				}
				neighbor := lab.NewNode(t)
				headend.IP("link add late type veth peer name to-headend netns "+neighbor.Name, "link set late up")
				neighbor.IP("link set to-headend up")
				unnumber(headend, "late", neighbor)
				awaitWaiting(t, d, 0)
				controller := linkLocalController(t, neighbor, dials, "key")
				awaitLinkLocal(t, d, "late", bgpIsUp)
				index := strings.TrimSpace(neighbor.Run("sh", "-c", "ip -oneline link show to-headend | cut -d: -f1"))
				check(t, checkListeners(t, neighbor, map[string]string{"[fe80::1%" + index + "]:9189": metricsListens}))
				controller.Stop()
				awaitLinkLocal(t, d, "late", func(s bgp.NeighborStatus) bool { return !s.Up })
				headend.IP("link del late")
			}
		})
	}
}

func TestBGPRefusesALinkLocalNeighborOnAnotherLink(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	unnumber(l.Headend, "to-a", l.A)
	unnumber(l.Headend, "to-b", l.B)
	d := l.Headend.NewDaemon(lab.NoForwarding, bgpSection+linkLocalNeighbor(t, "to-a", "key", true))
	d.Start()
	linkLocalController(t, l.B, 179, "key")
	d.AwaitLog("it is not a configured neighbor")
	wantText(t, d.Log(), "fe80::9%to-b")
	awaitLinkLocal(t, d, "to-a", func(s bgp.NeighborStatus) bool { return s.Counters.MessagesSent == 0 })
}
