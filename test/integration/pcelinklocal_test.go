package integration

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// linkLocalPCE listens on every address, as package net would look a zone up
// in the wrong namespace.
func linkLocalPCE(node *lab.Node) *tailPCE {
	return &tailPCE{listener: node.Listen("[::]:4189").(*net.TCPListener)}
}

func linkLocalPCEs(links ...string) string {
	config := "pces:\n"
	for _, link := range links {
		config += fmt.Sprintf("  - {address: 'fe80::9%%%s', source_address: 'fe80::1', reconnect_min: 100ms, reconnect_max: 200ms}\n", link)
	}
	return config
}

func TestCLITellsPCEsOfOneLinkLocalAddressApart(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	unnumber(l.Headend, "to-a", l.A)
	unnumber(l.Headend, "to-b", l.B)
	a, b := linkLocalPCE(l.A), linkLocalPCE(l.B)
	d := l.StartDaemon(mode, lab.Steering+linkLocalPCEs("to-a", "to-b"))
	a.accept(t)
	b.accept(t)
	lists := aToB(mode, 3, 1)
	b.initiate(t, lists)
	awaitSplit(t, l, lists.split())

	// Only the zone in the store says which of the two is the delegate.
	d.Kill()
	d.Start()
	for pce, want := range map[*tailPCE]bool{a: false, b: true} {
		pce.accept(t)
		lsp, found := pce.Lookup("gold")
		if !found {
			t.Fatal("the LSP is not reported")
		}
		if delegated := lsp.LSP.Flags&pcep.LSPDelegate != 0; delegated != want {
			t.Fatalf("delegated to the PCE that made it (%t): %t", want, delegated)
		}
	}
	lists = aToB(mode, 1, 4)
	b.update(t, lists)
	awaitSplit(t, l, lists.split())
}

func TestCLIReachesAPCEOverALinkThatComesLateAndIsRecreated(t *testing.T) {
	t.Parallel()
	headend, d := cliDaemon(t, linkLocalPCEs("late"))
	for range 2 {
		lab.Eventually(t, func() error {
			var peers []struct{ Reason string }
			d.JSON(&peers, "show", "peers")
			if len(peers) != 1 || !strings.Contains(peers[0].Reason, "find the link of fe80::9%late") {
				return fmt.Errorf("the peers are %+v", peers)
			}
			return nil
		})
		neighbor := lab.NewNode(t)
		headend.IP("link add late type veth peer name to-headend netns "+neighbor.Name, "link set late up")
		neighbor.IP("link set to-headend up")
		unnumber(headend, "late", neighbor)
		pce := linkLocalPCE(neighbor)
		pce.accept(t)
		check(t, pce.listener.Close())
		pce.Drop()
		headend.IP("link del late")
	}
}
