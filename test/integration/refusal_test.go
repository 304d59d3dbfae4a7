package integration

import (
	"errors"
	"testing"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

func TestRefusalsLeaveTheRestForwarding(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.IP("route add fc00:c::/32 via 2001:db8:a::2 mtu 600")
		pce := listenOnTail(l, "192.0.2.14")
		l.StartDaemon(mode, lab.Steering+pce.config()+"limits: {policies: 2}\n")
		pce.accept(t)
		lists, flows := aToB(mode, 3, 1), lab.BothFamilies(64)
		pce.initiate(t, lists)
		usual := l.Send(flows)
		stream := l.Stream(flows)

		_, err := pce.Initiate(patiently(t), pathToTail(t, "silver", 200, lists))
		check(t, err)
		_, err = pce.Initiate(patiently(t), pathToTail(t, "bronze", 300, lists))
		if !errors.Is(err, pcep.ErrInitiateLimit) {
			t.Errorf("a policy beyond the limit drew %v", err)
		}
		// Only the dataplane can tell that this list leaves no room for a packet.
		tooNarrow := pathToTail(t, "gold", 100, only("fc00:c::1", "fc00:e::1"))
		for range 100 {
			lsp, err := pce.Update(patiently(t), tooNarrow)
			if err != nil {
				t.Fatal(err)
			}
			if code, _ := pcep.Find[pcep.LSPErrorCode](lsp.LSP.TLVs); code != pcep.LSPErrorInternal || lsp.LSP.State != pcep.StateActive {
				t.Fatalf("the LSP is reported %v, with the error %v", lsp.LSP.State, code)
			}
		}

		stream.Round()
		result := stream.Stop()
		check(t, result.Intact())
		wantUnmoved(t, result, usual)
	}, lab.EBPF, lab.KernelSRv6)
}
