package link

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/pccd/pccd/pcep"
)

// lingerWait is how long a peer has to take our last messages.
const lingerWait = 500 * time.Millisecond

// Observer hears of every message. The reading and the writing goroutine both
// call it, and raw is valid only during the call.
type Observer func(sent bool, raw []byte)

// Conn is one connection. One goroutine calls StartTLS, Open, Read and at last
// Close; any may call the other methods.
type Conn struct {
	tcp      net.Conn
	stream   net.Conn // tcp, or TLS over it
	reader   *pcep.Reader
	observe  Observer
	deadTime time.Duration
	// written is closed when the writer, which Open starts, has stopped.
	written chan struct{}
	kick    chan struct{}
	room    chan struct{}
	ended   chan struct{}

	mu          sync.Mutex
	cause       error
	queue, held [][]byte
	// backlog counts the bytes that are held, queued or being written.
	backlog int
	onRoom  func()
}

// New takes over a TCP connection.
func New(tcp net.Conn, observe Observer) *Conn {
	return &Conn{
		tcp: tcp, stream: tcp, observe: observe,
		kick: make(chan struct{}, 1), room: make(chan struct{}, 1), ended: make(chan struct{}),
	}
}

// Local is our end of the connection.
func (c *Conn) Local() netip.AddrPort { return addressOf(c.tcp.LocalAddr()) }

// End stops the session and wakes whatever waits on it. The first cause counts;
// if it is an [EndError], its messages follow what is queued.
func (c *Conn) End(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cause == nil {
		c.cause = cause
		c.held = nil
		close(c.ended)
		// These fail only on a connection that is closed already.
		_ = c.tcp.SetReadDeadline(time.Now())
		_ = c.tcp.SetWriteDeadline(time.Now().Add(lingerWait))
	}
}

// Cause is why the session has ended, or nil.
func (c *Conn) Cause() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cause
}

// Ended is closed by [Conn.End].
func (c *Conn) Ended() <-chan struct{} { return c.ended }

// Close follows [Conn.End]. It waits for the writer and sends the final messages.
func (c *Conn) Close() {
	c.reader = nil
	if c.written != nil {
		<-c.written
	}
	defer c.tcp.Close()
	if final := finalMessages(c.cause); len(final) > 0 {
		_ = c.tcp.SetDeadline(time.Now().Add(lingerWait))
		// Closing with unread input would reset the connection, and the peer
		// might lose the messages.
		half, ok := c.stream.(interface{ CloseWrite() error })
		if err := c.write(final); err != nil || !ok {
			return
		}
		if err := half.CloseWrite(); err == nil {
			_, _ = io.Copy(io.Discard, c.tcp)
		}
	}
}

// arm sets a deadline, or none for 0, unless the session has ended.
func (c *Conn) arm(set func(time.Time) error, wait time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cause != nil {
		return c.cause
	}
	// On a closed connection it is the read or write that says so.
	if wait == 0 {
		_ = set(time.Time{})
	} else {
		_ = set(time.Now().Add(wait))
	}
	return nil
}

func (c *Conn) readMessage() (pcep.Message, error) {
	m, err := c.reader.Read()
	if raw := c.reader.Raw(); raw != nil {
		c.observe(false, raw)
	}
	return m, lost(err)
}

// Read returns the next message of a session that is up, or why it has ended.
// Only a whole message restarts the dead timer.
func (c *Conn) Read() (pcep.Message, error) {
	if !c.reader.Ready() {
		if err := c.arm(c.tcp.SetReadDeadline, c.deadTime); err != nil {
			return pcep.Message{}, err
		}
	}
	m, err := c.readMessage()
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return m, Closing(pcep.CloseDeadTimer, fmt.Errorf("the dead timer expired: no message from the PCE for %v", c.deadTime))
	case errors.Is(err, pcep.ErrFraming):
		return m, Closing(pcep.CloseMalformed, err)
	case err != nil:
		return m, err
	case m.Type == pcep.MsgClose:
		c.End(closedBy(m))
		c.tcp.Close() // nothing more may be sent (RFC 5440 section 6.8)
		return m, c.Cause()
	case m.Type == pcep.MsgStartTLS:
		return m, refusing(pcep.ErrLateStartTLS)
	}
	return m, nil
}

// Ready reports whether Read would return at once.
func (c *Conn) Ready() bool { return c.reader.Ready() }
