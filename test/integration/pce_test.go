package integration

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// tailPCE is a PCE on the tail with one LSP, "gold", of color 100.
type tailPCE struct {
	*labpce.Session
	listener *net.TCPListener
}

func listenOnTail(l *lab.Lab, address string) *tailPCE {
	return &tailPCE{listener: l.Tail.Listen(net.JoinHostPort(address, "4189")).(*net.TCPListener)}
}

// config is the section that makes pccd connect.
func (p *tailPCE) config() string {
	return fmt.Sprintf("pces: [{address: %q, reconnect_min: 100ms, reconnect_max: 200ms}]\n", p.listener.Addr().(*net.TCPAddr).IP)
}

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	t.Cleanup(cancel)
	return ctx
}

// accept waits for a session and its state, passing over connections of
// processes that have ended.
func (p *tailPCE) accept(t *testing.T) {
	t.Helper()
	lab.Eventually(t, func() error {
		if err := p.listener.SetDeadline(time.Now().Add(lab.Patience)); err != nil {
			return err
		}
		tcp, err := p.listener.Accept()
		if err != nil {
			return err
		}
		conn, err := labpce.Handshake(context.Background(), tcp, nil)
		if err != nil {
			return err
		}
		t.Cleanup(conn.Drop)
		p.Session = labpce.NewSession(conn, nil)
		return p.WaitSynced(patiently(t))
	})
}

func pathToTail(t *testing.T, name string, color uint32, lists members) labpce.CandidatePath {
	t.Helper()
	path := labpce.CandidatePath{Name: name}
	path.Color = color
	path.Endpoint.Addr = netip.MustParseAddr("fc00:e::1")
	path.Headend.Addr = lab.Headend6
	path.SegmentLists = lists.forPCE(t)
	return path
}

func (ms members) forPCE(t *testing.T) (lists []labpce.SegmentList) {
	t.Helper()
	for _, m := range ms {
		list := labpce.SegmentList{ID: m.id, Weight: &m.weight}
		for _, text := range m.Segments {
			if label, err := strconv.ParseUint(text, 10, 20); err == nil {
				list.Segments = append(list.Segments, labpce.Segment{Label: uint32(label)})
				continue
			}
			sid, err := netip.ParseAddr(text)
			check(t, err)
			list.Segments = append(list.Segments, labpce.Segment{SID: sid})
		}
		lists = append(lists, list)
	}
	return lists
}

func (p *tailPCE) request(t *testing.T, send func(context.Context, labpce.CandidatePath) (labpce.LSP, error), lists members) labpce.LSP {
	t.Helper()
	lsp, err := send(patiently(t), pathToTail(t, "gold", 100, lists))
	if err != nil {
		t.Fatal(err)
	}
	if lsp.LSP.State != pcep.StateActive {
		t.Fatalf("the LSP is reported %v", lsp.LSP.State)
	}
	return lsp
}

func (p *tailPCE) initiate(t *testing.T, lists members) labpce.LSP {
	t.Helper()
	return p.request(t, p.Initiate, lists)
}

func (p *tailPCE) update(t *testing.T, lists members) {
	t.Helper()
	p.request(t, p.Update, lists)
}

func (p *tailPCE) remove(t *testing.T) {
	t.Helper()
	if _, err := p.Delete(patiently(t), "gold"); err != nil {
		t.Fatal(err)
	}
}

// awaitPath waits for a report of a path in a state.
func (p *tailPCE) awaitPath(t *testing.T, id uint32, state pcep.State) {
	t.Helper()
	_, err := p.WaitLSP(patiently(t), "gold", func(lsp labpce.LSP) bool {
		return slices.ContainsFunc(lsp.Paths, func(path pcep.Path) bool {
			return path.Attrib != nil && path.Attrib.ID == id && path.Attrib.State == state
		})
	})
	if err != nil {
		t.Fatalf("the PCE was not told that path %d is %v: %v", id, state, err)
	}
}

// Packets follow each report at once, since a path is reported only once it forwards.
func TestPolicyFromPCE(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce := listenOnTail(l, "192.0.2.14")
		d := l.StartDaemon(mode, lab.Steering+pce.config())
		pce.accept(t)
		empty, emptyTables := withoutLasting(kernelState(l.Headend)), showDataplane(d).Tables
		flows := lab.BothFamilies(10000)

		pce.initiate(t, aToB(mode, 3, 1))
		first := l.Send(flows)
		t.Log("3:1 gave", first.Split())
		check(t, first.Follows(aToB(mode, 3, 1).split(), 2))
		wantSplit(t, first[:5000], aToB(mode, 3, 1).split())
		wantSplit(t, first[5000:], aToB(mode, 3, 1).split())

		l.Step("flows stay on their lists", func(t *testing.T) {
			wantUnmoved(t, l.Send(withSize(flows, 200)), first)
		})
		l.Step("the split follows an update", func(t *testing.T) {
			pce.update(t, aToB(mode, 1, 4))
			result := l.Send(flows)
			t.Log("1:4 gave", result.Split())
			check(t, result.Follows(aToB(mode, 1, 4).split(), 2))
		})
		l.Step("updates under traffic lose nothing", func(t *testing.T) {
			stream := l.Stream(lab.BothFamilies(32))
			for range 3 {
				for _, lists := range []members{
					{onA(mode, 2, 1)}, {onA(mode, 2, 1), onB(mode, 2, 7), onB(mode, 3, 2)}, {onB(mode, 4, 1)}, aToB(mode, 3, 1),
				} {
					pce.update(t, lists)
					stream.Round()
				}
			}
			result := stream.Stop()
			check(t, result.Intact())
			if n := result.Counts()[lab.Plain]; n > 0 {
				t.Errorf("%d of %d packets left the policy", n, len(result))
			}
		})
		l.Step("the PCE is told when a first SID goes and returns", func(t *testing.T) {
			removeFirstSID(l, mode, "a")
			pce.awaitPath(t, 1, pcep.StateDown)
			wantPath(t, l.Send(lab.BothFamilies(200)), mode.ViaB().Path)
			l.RestoreRoutes()
			pce.awaitPath(t, 1, pcep.StateActive)
			wantSplit(t, l.Send(lab.BothFamilies(someFlows)), aToB(mode, 3, 1).split())
		})
		l.Step("a delete leaves nothing behind", func(t *testing.T) {
			pce.remove(t)
			wantPath(t, l.Send(lab.BothFamilies(200)), lab.Plain)
			lab.Eventually(t, func() error { return sameState(empty, withoutLasting(kernelState(l.Headend))) })
			lab.Eventually(t, func() error {
				if tables := showDataplane(d).Tables; !slices.Equal(tables, emptyTables) {
					return fmt.Errorf("the tables hold %v, and held %v before the policy", tables, emptyTables)
				}
				return nil
			})
		})
		l.Step("creating and deleting under traffic loses nothing", func(t *testing.T) {
			bystanders := lab.Flows(netip.MustParseAddr("198.19.0.1"), 8)
			stream := l.Stream(append(lab.BothFamilies(16), bystanders...))
			for range 4 {
				pce.initiate(t, aToB(mode, 1, 1))
				stream.Round()
				pce.remove(t)
				stream.Round()
			}
			check(t, stream.Stop().Intact())
		})
	}, lab.EBPF.AlsoInGuest(), lab.EBPFXDP, lab.KernelSRv6, lab.KernelSRv6XDP, lab.KernelMPLS, lab.KernelMPLSXDP)
}
