// Package labpce is a PCE for labs and tests. It computes nothing: it sends what
// it is told to and keeps what the PCC reports.
//
// It has three layers. A Conn exchanges messages; a Session on top of it keeps
// the PCC's LSPs and matches answers to requests; Play runs a Scenario across
// as many sessions as the PCC needs.
package labpce

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/pccd/pccd/pcep"
)

const (
	// openWait is RFC 5440's OpenWait and KeepWait.
	openWait = time.Minute
	// writeWait bounds how long a PCC that stops reading can hold a sender.
	writeWait = 2 * time.Minute
	closeWait = time.Second
)

// ErrSessionLost is wrapped by every error that means the PCC is gone.
var ErrSessionLost = errors.New("session lost")

// Listener waits for PCCs.
type Listener struct{ tcp *net.TCPListener }

// Listen listens on a TCP address such as "127.0.0.1:0".
func Listen(address string) (*Listener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	return &Listener{l.(*net.TCPListener)}, nil
}

func (l *Listener) Addr() netip.AddrPort { return l.tcp.Addr().(*net.TCPAddr).AddrPort() }

func (l *Listener) Close() error { return l.tcp.Close() }

func (l *Listener) acceptTCP(ctx context.Context) (net.Conn, error) {
	if err := l.tcp.SetDeadline(time.Time{}); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = l.tcp.SetDeadline(time.Now()) })()
	tcp, err := l.tcp.Accept()
	if err != nil && ctx.Err() != nil {
		return nil, fmt.Errorf("waiting for a PCC: %w", context.Cause(ctx))
	}
	return tcp, err
}

// Conn is an open PCEP connection that sends its own keepalives.
// One goroutine may call Read while others send.
type Conn struct {
	// PeerOpen is the PCC's OPEN object.
	PeerOpen *pcep.Open

	tcp       net.Conn
	reader    *pcep.Reader
	deadTimer time.Duration // 0 for none
	writing   sync.Mutex
	closing   sync.Once
	closed    chan struct{}
}

// Handshake opens a session on tcp, and closes tcp if that fails. A nil open means DefaultOpen.
func Handshake(ctx context.Context, tcp net.Conn, open *pcep.Open) (*Conn, error) {
	if open == nil {
		open = DefaultOpen()
	}
	c := &Conn{tcp: tcp, reader: pcep.NewReader(tcp), deadTimer: openWait, closed: make(chan struct{})}
	defer context.AfterFunc(ctx, c.Drop)()
	if err := c.exchangeOpens(open); err != nil {
		c.Drop()
		return nil, fmt.Errorf("opening a session with %v: %w", tcp.RemoteAddr(), err)
	}
	c.deadTimer = 0
	if c.PeerOpen.Keepalive != 0 {
		c.deadTimer = time.Duration(c.PeerOpen.DeadTimer) * time.Second
	}
	if open.Keepalive != 0 {
		go c.keepAlive(time.Duration(open.Keepalive) * time.Second)
	}
	return c, nil
}

func (c *Conn) exchangeOpens(open *pcep.Open) error {
	if err := c.Send(pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{open}}); err != nil {
		return err
	}
	m, err := c.expect(pcep.MsgOpen)
	if err != nil {
		return err
	}
	theirs, ok := pcep.Find[*pcep.Open](m.Objects)
	if !ok {
		return errors.Join(pcep.ErrInvalidOpen, m.Err())
	}
	c.PeerOpen = theirs
	if err := c.Send(pcep.Message{Type: pcep.MsgKeepalive}); err != nil {
		return err
	}
	_, err = c.expect(pcep.MsgKeepalive)
	return err
}

func (c *Conn) expect(want pcep.MessageType) (pcep.Message, error) {
	m, err := c.next()
	if err != nil || m.Type == want {
		return m, err
	}
	if refusal, ok := pcep.Find[*pcep.ErrorObject](m.Objects); ok {
		return m, fmt.Errorf("the PCC refused: %w", refusal.Code)
	}
	return m, fmt.Errorf("got %v in place of %v", m.Type, want)
}

func (c *Conn) keepAlive(interval time.Duration) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for {
		select {
		case <-c.closed:
			return
		case <-tick.C:
			_ = c.Send(pcep.Message{Type: pcep.MsgKeepalive}) // Read notices a dead connection
		}
	}
}

// Read returns the next message other than a Keepalive.
func (c *Conn) Read() (pcep.Message, error) {
	for {
		if m, err := c.next(); err != nil || m.Type != pcep.MsgKeepalive {
			return m, err
		}
	}
}

func (c *Conn) next() (pcep.Message, error) {
	if !c.reader.Ready() {
		var deadline time.Time
		if c.deadTimer != 0 {
			deadline = time.Now().Add(c.deadTimer)
		}
		_ = c.tcp.SetReadDeadline(deadline) // fails only when closed, which the read reports
	}
	m, err := c.reader.Read()
	switch {
	case err == nil:
		return m, nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.closeWith(pcep.CloseDeadTimer)
		err = fmt.Errorf("the PCC was silent for %v", c.deadTimer)
	case errors.Is(err, pcep.ErrFraming):
		c.closeWith(pcep.CloseMalformed)
	}
	return m, fmt.Errorf("%w: %w", ErrSessionLost, err)
}

// Send writes the messages in one go.
func (c *Conn) Send(messages ...pcep.Message) error {
	var b []byte
	for _, m := range messages {
		var err error
		b, err = m.AppendBinary(b)
		if err != nil {
			return err
		}
	}
	return c.SendRaw(b)
}

// SendRaw writes bytes as they are.
func (c *Conn) SendRaw(b []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.tcp.SetWriteDeadline(time.Now().Add(writeWait)) // fails only when closed, which the write reports
	if _, err := c.tcp.Write(b); err != nil {
		c.Drop()
		return fmt.Errorf("%w: %w", ErrSessionLost, err)
	}
	return nil
}

// PeerAddr returns the address that the PCC connected from.
func (c *Conn) PeerAddr() netip.Addr { return ipOf(c.tcp.RemoteAddr()) }

func ipOf(a net.Addr) netip.Addr {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap().WithZone("")
}

// Close sends a Close message and ends the connection.
func (c *Conn) Close() { c.closeWith(pcep.CloseUnspecified) }

func (c *Conn) closeWith(reason pcep.CloseReason) {
	defer time.AfterFunc(closeWait, c.Drop).Stop()
	_ = c.Send(pcep.Message{Type: pcep.MsgClose, Objects: []pcep.Object{&pcep.Close{Reason: reason}}}) // a courtesy
	c.Drop()
}

// Drop ends the connection without a word, as a crashed PCE would.
func (c *Conn) Drop() {
	c.closing.Do(func() {
		close(c.closed)
		c.tcp.Close()
	})
}
