package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pccd/pccd/pcep"
)

const (
	// Window is the backlog up to which a caller should make messages that can wait.
	Window = 256 << 10
	// maxBacklog is where reading stops, so that a peer which asks without
	// listening is held up by TCP.
	maxBacklog = 16 << 20
	// A peer has stallWait to take each piece of writeSize bytes.
	stallWait = time.Minute
	writeSize = 64 << 10
)

var keepalive = []byte{0x20, byte(pcep.MsgKeepalive), 0, 4}

// Send queues whole messages, ahead of any that are held. It never blocks.
func (c *Conn) Send(messages []byte) { c.add(&c.queue, messages) }

// Hold keeps whole messages until a matching [Conn.Release].
func (c *Conn) Hold(messages []byte) { c.add(&c.held, messages) }

func (c *Conn) add(queue *[][]byte, messages []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cause == nil {
		*queue = append(*queue, messages)
		c.backlog += len(messages)
	}
	if len(c.queue) > 0 {
		signal(c.kick)
	}
}

// Release queues the oldest messages that are held.
func (c *Conn) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.held) > 0 {
		c.queue = append(c.queue, c.held[0])
		c.held[0] = nil
		c.held = c.held[1:]
		signal(c.kick)
	}
}

// HasRoom reports whether the backlog is under [Window]. If it is not, onRoom
// is called from the writer once it is.
func (c *Conn) HasRoom(onRoom func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.backlog >= Window {
		c.onRoom = onRoom
	}
	return c.backlog < Window
}

// Throttle blocks the reader while the backlog is over its limit.
func (c *Conn) Throttle() error {
	for {
		c.mu.Lock()
		backlog, cause := c.backlog, c.cause
		c.mu.Unlock()
		if backlog < maxBacklog || cause != nil {
			return cause
		}
		select {
		case <-c.room:
		case <-c.ended:
		}
	}
}

func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// runWriter sends what is queued, and a Keepalive after each interval of
// silence. It depends on nothing but the socket.
func (c *Conn) runWriter(interval time.Duration) {
	defer close(c.written)
	silence := time.NewTimer(interval)
	defer silence.Stop()
	if interval == 0 {
		silence.Stop()
	}
	for {
		var err error
		select {
		case <-c.kick:
			err = c.flush()
		case <-silence.C:
			err = c.write(keepalive)
		case <-c.ended:
			if c.flush() != nil {
				c.tcp.Close()
			}
			return
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = fmt.Errorf("the PCE has stopped reading: it took under %d KiB in %v", writeSize>>10, stallWait)
		}
		if err != nil {
			c.End(err)
			c.tcp.Close() // nothing may follow half a message
			return
		}
		if interval != 0 {
			silence.Reset(interval)
		}
	}
}

func (c *Conn) flush() error {
	c.mu.Lock()
	queue := c.queue
	c.queue = nil
	c.mu.Unlock()
	for i, messages := range queue {
		if err := c.write(messages); err != nil {
			return err
		}
		queue[i] = nil
		c.release(len(messages))
	}
	return nil
}

func (c *Conn) release(n int) {
	c.mu.Lock()
	c.backlog -= n
	var onRoom func()
	if c.backlog < Window {
		onRoom = c.onRoom
		c.onRoom = nil
	}
	c.mu.Unlock()
	signal(c.room)
	if onRoom != nil {
		onRoom()
	}
}

func (c *Conn) write(messages []byte) error {
	c.observeSent(messages)
	for len(messages) > 0 {
		// Once the session has ended, the deadline that End set holds.
		_ = c.arm(c.tcp.SetWriteDeadline, stallWait)
		n, err := c.stream.Write(messages[:min(len(messages), writeSize)])
		if err != nil {
			return err
		}
		messages = messages[n:]
	}
	return nil
}

func (c *Conn) observeSent(messages []byte) {
	for len(messages) > 0 {
		n := binary.BigEndian.Uint16(messages[2:])
		c.observe(true, messages[:n])
		messages = messages[n:]
	}
}

func (c *Conn) writeMessage(m pcep.Message) error {
	b, err := m.MarshalBinary()
	if err != nil {
		return err
	}
	return c.write(b)
}
