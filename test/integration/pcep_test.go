package integration

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// loopbackPCE listens in a namespace that holds nothing but it and a pccd which
// forwards nothing.
type loopbackPCE struct {
	t        *testing.T
	node     *lab.Node
	listener *net.TCPListener
}

func newLoopbackPCE(t *testing.T, address string) *loopbackPCE {
	var plain net.ListenConfig
	plain.SetMultipathTCP(false) // which takes no MD5 key
	var listener net.Listener
	node := lab.NewNode(t)
	node.Do(func() (err error) {
		listener, err = plain.Listen(t.Context(), "tcp", net.JoinHostPort(address, "4189"))
		return err
	})
	t.Cleanup(func() { listener.Close() })
	return &loopbackPCE{t, node, listener.(*net.TCPListener)}
}

// config makes pccd connect, with more keys for the PCE.
func (p *loopbackPCE) config(keys string) string {
	return fmt.Sprintf("pces: [{address: %q, reconnect_min: 20ms, reconnect_max: 100ms, %s}]\n", p.listener.Addr().(*net.TCPAddr).IP, keys)
}

func (p *loopbackPCE) accept() net.Conn {
	p.t.Helper()
	if err := p.listener.SetDeadline(time.Now().Add(lab.Patience)); err != nil {
		p.t.Fatal(err)
	}
	tcp, err := p.listener.Accept()
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(func() { tcp.Close() })
	return tcp
}

// session opens one on a connection and waits for the synchronisation.
func (p *loopbackPCE) session(conn net.Conn) *labpce.Session {
	p.t.Helper()
	opened, err := labpce.Handshake(patiently(p.t), conn, nil)
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(opened.Drop)
	session := labpce.NewSession(opened, nil)
	if err := session.WaitSynced(patiently(p.t)); err != nil {
		p.t.Fatal(err)
	}
	return session
}

// numberedLSP asks for the LSP "lsp-n" of color n, whose one label tells its revision.
func numberedLSP(n, revision uint32) pcep.Entry {
	path := labpce.CandidatePath{Name: fmt.Sprint("lsp-", n)}
	path.Color = n
	path.Endpoint.Addr = netip.MustParseAddr("192.0.2.2")
	path.Headend.Addr = lab.Headend4
	path.Originator.Addr = netip.MustParseAddr("192.0.2.9")
	e := path.InitiateEntry()
	e.SRP = &pcep.SRP{ID: n, TLVs: []pcep.TLV{pcep.SetupSRMPLS}}
	e.Paths = []pcep.Path{{ERO: &pcep.ERO{Hops: []pcep.Subobject{pcep.LabelHop(firstRevisionLabel + revision)}}}}
	return e
}

const firstRevisionLabel = 1000

func createNumbered(t *testing.T, session *labpce.Session, n uint32) {
	t.Helper()
	if lsp, err := session.Request(patiently(t), pcep.MsgInitiate, numberedLSP(n, 0)); err != nil || lsp.LSP.State != pcep.StateActive {
		t.Fatalf("creating LSP %d: %v, reported as %+v", n, err, lsp.LSP)
	}
}

func pcepPeer(d *lab.Daemon) pcc.PeerStatus {
	var peers []pcc.PeerStatus
	d.JSON(&peers, "show", "peers")
	return peers[0]
}
