package pcc

import (
	"encoding/binary"
	"encoding/hex"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing/synctest"
)

// fakePCE is the far end of a connection.
type fakePCE struct {
	rig  *rig
	conn net.Conn
	// pccOpen is the Open that the PCC sent.
	pccOpen string
	// deaf is held to stop reading.
	deaf chan struct{}

	mu       sync.Mutex
	received []string
	closed   bool
}

func newFakePCE(r *rig, conn net.Conn) *fakePCE {
	p := &fakePCE{rig: r, conn: conn, deaf: make(chan struct{}, 1)}
	go func() {
		for {
			p.deaf <- struct{}{}
			<-p.deaf
			m, err := readMessage(conn)
			p.mu.Lock()
			p.closed = err != nil
			if p.closed {
				p.mu.Unlock()
				return
			}
			p.received = append(p.received, m)
			p.mu.Unlock()
		}
	}()
	return p
}

func readMessage(conn io.Reader) (string, error) {
	b := make([]byte, 4)
	if _, err := io.ReadFull(conn, b); err != nil {
		return "", err
	}
	length := int(binary.BigEndian.Uint16(b[2:]))
	b = slices.Grow(b, length)[:length]
	_, err := io.ReadFull(conn, b[4:])
	return hex.EncodeToString(b), err
}

func unhex(s string) []byte {
	b, err := hex.DecodeString(cat(s))
	if err != nil {
		panic(err)
	}
	return b
}

func (p *fakePCE) handshake(open string) {
	p.rig.t.Helper()
	p.pccOpen = p.one()
	p.exchange(open, keepalive)
	p.send(keepalive)
	synctest.Wait()
}

// send writes messages in one piece. That the PCC has closed shows in expect.
func (p *fakePCE) send(messages ...string) { _, _ = p.conn.Write(unhex(cat(messages...))) }

// take returns all that the PCC has to say for now.
func (p *fakePCE) take() []string {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	received := p.received
	p.received = nil
	return received
}

func (p *fakePCE) one() string {
	p.rig.t.Helper()
	got := p.take()
	if len(got) != 1 {
		p.rig.t.Fatalf("got %d messages, want 1: %v", len(got), got)
	}
	return got[0]
}

func (p *fakePCE) check(closed bool, want []string) {
	p.rig.t.Helper()
	if got := p.take(); !slices.Equal(got, want) {
		p.rig.t.Fatalf("the PCC sent\n  %s\nwant\n  %s\nlog:\n%s", strings.Join(got, "\n  "), strings.Join(want, "\n  "), p.rig.logText())
	}
	if p.isClosed() != closed {
		p.rig.t.Fatalf("connection closed: %v, want %v; log:\n%s", !closed, closed, p.rig.logText())
	}
}

func (p *fakePCE) isClosed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.closed
}

// expect requires exactly these messages, and the connection to stay.
func (p *fakePCE) expect(want ...string) { p.rig.t.Helper(); p.check(false, want) }

// expectEnd requires exactly these messages, and the connection to be closed.
func (p *fakePCE) expectEnd(want ...string) { p.rig.t.Helper(); p.check(true, want) }

func (p *fakePCE) exchange(request string, want ...string) {
	p.rig.t.Helper()
	p.send(request)
	p.expect(want...)
}

func (p *fakePCE) hangUp() {
	p.conn.Close()
	synctest.Wait()
}

// stopReading takes effect after the next message.
func (p *fakePCE) stopReading() {
	synctest.Wait()
	p.deaf <- struct{}{}
}

func (p *fakePCE) resumeReading() { <-p.deaf }
