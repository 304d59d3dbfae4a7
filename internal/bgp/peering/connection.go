package peering

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/pccd/pccd/internal/bgp/wire"
)

const (
	readBuffer = 32 << 10
	// writeTimeout is short because pccd sends so little that a full socket
	// means a neighbor which has not read for hours.
	writeTimeout = 5 * time.Second
)

// connection is the net.Conn that corebgp gets. It sees each whole message on
// its way, and so learns what corebgp keeps to itself.
type connection struct {
	net.Conn
	peer *Peer

	// These belong to corebgp's reading goroutine.
	reader *bufio.Reader
	unread []byte
	// open is the first OPEN; it is set before corebgp sees that message.
	open    *wire.Open
	openErr error

	// session is set before opened, which the peer's lock guards.
	session Session
	opened  bool
	// up is set once the handler has been told of the session.
	up bool

	endOnce sync.Once
	ending  Ending
	closed  chan struct{}
}

func newConnection(peer *Peer, tcp net.Conn) *connection {
	// Until the OPEN, corebgp would wait four minutes.
	_ = tcp.SetReadDeadline(time.Now().Add(peer.settings.HoldTime))
	return &connection{Conn: tcp, peer: peer, reader: bufio.NewReaderSize(tcp, readBuffer), closed: make(chan struct{})}
}

// run returns when the connection has ended and corebgp has let go of it.
func (c *connection) run() {
	defer context.AfterFunc(c.peer.ctx, func() {
		var why *wire.SessionError
		if errors.As(context.Cause(c.peer.ctx), &why) {
			c.refuse(why)
		}
	})()
	if err := runStateMachine(c); err != nil {
		c.end(Ending{Reason: err.Error()})
	}
}

// end closes the connection. The first ending is the one that counts.
func (c *connection) end(ending Ending) { c.endAfter(ending, nil) }

// refuse ends the connection with a NOTIFICATION.
func (c *connection) refuse(why *wire.SessionError) {
	c.endAfter(Ending{Reason: fmt.Sprintf("sent %s: %s", why.Notification, why.Reason), Notification: &why.Notification}, why.Message())
}

func (c *connection) endAfter(ending Ending, lastMessage []byte) {
	c.endOnce.Do(func() {
		if lastMessage != nil {
			_ = c.send(lastMessage) // the connection ends either way
		}
		c.ending = ending
		close(c.closed)
		c.Conn.Close()
	})
}

func (c *connection) isClosed() bool {
	select {
	case <-c.closed:
		return true
	default:
		return false
	}
}

func (c *connection) Close() error {
	c.end(Ending{Reason: "the connection was closed"})
	return nil
}

// RemoteAddr is the configured address, by which corebgp finds its peer.
func (c *connection) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.peer.settings.Remote) }

func (c *connection) send(message []byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := c.Conn.Write(message); err != nil {
		return err
	}
	c.peer.handler.Message(message, true)
	return nil
}

// Write takes one whole message, as corebgp writes them.
func (c *connection) Write(message []byte) (int, error) {
	if wire.MessageType(message) == wire.TypeNotification {
		notification := notificationIn(message)
		c.endAfter(Ending{Reason: c.explainSent(*notification), Notification: notification}, message)
	} else if err := c.send(message); err != nil {
		c.end(Ending{Reason: "cannot send: " + err.Error()})
		return 0, err
	}
	return len(message), nil
}

func notificationIn(message []byte) *wire.Notification {
	return &wire.Notification{Code: message[wire.HeaderLength], Subcode: message[wire.HeaderLength+1]}
}

// explainSent adds what the neighbor said to corebgp's refusal of its OPEN.
func (c *connection) explainSent(notification wire.Notification) string {
	reason := "sent " + notification.String()
	switch notification {
	case wire.BadPeerAS:
		reason += fmt.Sprintf(": the neighbor is in AS %d, not %d", c.open.ASN, c.peer.settings.RemoteASN)
	case wire.BadIdentifier:
		reason += fmt.Sprintf(": the neighbor's router ID is %s and ours is %s", c.open.RouterID, c.peer.settings.RouterID)
	case wire.UnsupportedCapability:
		reason += ": the neighbor lacks four-octet AS numbers"
	}
	return reason
}

func (c *connection) Read(into []byte) (int, error) {
	for len(c.unread) == 0 {
		if err := c.nextMessage(); err != nil {
			return 0, err
		}
	}
	n := copy(into, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// nextMessage leaves a message in unread, unless it is not for corebgp.
func (c *connection) nextMessage() error {
	message, err := c.readMessage()
	var refusal *wire.SessionError
	switch {
	case errors.As(err, &refusal):
		c.refuse(refusal)
	case errors.Is(err, io.EOF):
		c.end(Ending{Reason: "the neighbor closed the connection"})
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.end(Ending{Reason: "the neighbor sent no OPEN"})
	case err != nil:
		c.end(Ending{Reason: err.Error()})
	}
	if err != nil {
		return err
	}
	c.peer.handler.Message(message, false)
	switch body := message[wire.HeaderLength:]; wire.MessageType(message) {
	case wire.TypeOpen:
		if c.open == nil {
			open, err := wire.ParseOpen(append([]byte(nil), body...))
			c.open, c.openErr = &open, err
			_ = c.SetReadDeadline(time.Time{})
		}
	case wire.TypeNotification:
		c.end(Ending{Reason: "received " + wire.NotificationText(body), Notification: notificationIn(message)})
	case wire.TypeRouteRefresh:
		return nil // pccd has no routes to send again
	}
	c.unread = message
	return nil
}

// readMessage returns bytes that are valid until it is called again.
func (c *connection) readMessage() ([]byte, error) {
	header, err := c.reader.Peek(wire.HeaderLength)
	if err != nil {
		return nil, err
	}
	length, refusal := wire.CheckHeader(header)
	if refusal != nil {
		return nil, refusal
	}
	message, err := c.reader.Peek(length)
	if err == nil {
		_, err = c.reader.Discard(length)
	}
	return message, err
}
