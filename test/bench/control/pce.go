package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// patience bounds one exchange with a PCC.
const patience = 3 * time.Minute

// pceConfig points pccd at the listener that listen opens.
const pceConfig = "pces: [{address: 127.0.0.1}]\n"

// pce sends requests that were encoded beforehand, so that little of the time is its own.
type pce struct {
	b    *bench
	conn *labpce.Conn
	// wantUp counts a request as answered only once its LSP is reported up.
	wantUp bool
}

func listen(node *lab.Node) net.Listener { return node.Listen(fmt.Sprint("127.0.0.1:", pcep.Port)) }

// accept returns once a PCC has connected and reported what it holds.
func (b *bench) accept(listener net.Listener, wantUp bool) *pce {
	ctx, cancel := context.WithTimeout(context.Background(), lab.Patience)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	tcp, err := listener.Accept()
	if err != nil {
		b.Fatalf("no PCC connected in %v: %v", lab.Patience, err)
	}
	conn, err := labpce.Handshake(ctx, tcp, nil)
	b.check(err)
	b.Cleanup(conn.Drop)
	p := &pce{b, conn, wantUp}
	p.readUntil(func(e *pcep.Entry) bool { return e.LSP.ID == 0 })
	return p
}

// readUntil fails on anything but sound reports.
func (p *pce) readUntil(done func(*pcep.Entry) bool) {
	defer time.AfterFunc(patience, p.conn.Drop).Stop()
	for finished := false; !finished; {
		m, err := p.conn.Read()
		p.b.check(err)
		if refusal, ok := pcep.Find[*pcep.ErrorObject](m.Objects); ok {
			p.b.Fatalf("the PCC refused: %v", refusal.Code)
		}
		if m.Type != pcep.MsgReport {
			p.b.Fatalf("the PCC sent a %v", m.Type)
		}
		entries := m.Entries()
		for i := range entries {
			p.b.check(entries[i].Err)
			finished = done(&entries[i]) || finished
		}
	}
}

// requests are messages with consecutive SRP-IDs.
type requests struct {
	bytes      []byte
	firstSRPID uint32
	count      int
}

// encode builds the requests numbered from first up to end. Number i gets SRP-ID i+1.
func (b *bench) encode(typ pcep.MessageType, first, end int, entry func(i int) pcep.Entry) requests {
	r := requests{firstSRPID: uint32(first + 1), count: end - first}
	for i := first; i < end; i++ {
		e := entry(i)
		e.SRP.ID = uint32(i + 1)
		var err error
		r.bytes, err = pcep.NewMessage(typ, e).AppendBinary(r.bytes)
		b.check(err)
	}
	return r
}

// exchange sends the requests in one write, waits until each is answered, and returns their PLSP-IDs.
func (p *pce) exchange(r requests) []uint32 {
	const socketBuffer = 4096 // a write this small cannot block
	if len(r.bytes) <= socketBuffer {
		p.b.check(p.conn.SendRaw(r.bytes))
	} else {
		go p.conn.SendRaw(r.bytes) //nolint:errcheck // a failed write drops the connection, which fails the read
	}
	ids, left := make([]uint32, r.count), r.count
	notUp := map[uint32]bool{}
	p.readUntil(func(e *pcep.Entry) bool {
		if e.SRP != nil && e.SRP.ID-r.firstSRPID < uint32(r.count) && ids[e.SRP.ID-r.firstSRPID] == 0 {
			ids[e.SRP.ID-r.firstSRPID] = e.LSP.ID
			left--
		}
		if p.wantUp && !isUp(e) {
			notUp[e.LSP.ID] = true
		} else {
			delete(notUp, e.LSP.ID)
		}
		return left == 0 && len(notUp) == 0
	})
	return ids
}

// isUp requires every path of an LSP to forward.
func isUp(e *pcep.Entry) bool {
	up := func(s pcep.State) bool { return s == pcep.StateUp || s == pcep.StateActive }
	for _, path := range e.Paths {
		if path.Attrib != nil && !up(path.Attrib.State) {
			return false
		}
	}
	return up(e.LSP.State)
}

func candidatePath(i int, headend, endpoint netip.Addr, lists []labpce.SegmentList) *labpce.CandidatePath {
	return &labpce.CandidatePath{
		Name: fmt.Sprint("policy-", i), SegmentLists: lists,
		Identity: labpce.Identity{Color: color(i), Headend: labpce.Address{Addr: headend}, Endpoint: labpce.Address{Addr: endpoint}},
	}
}

func color(i int) uint32 { return uint32(i + 1) }
