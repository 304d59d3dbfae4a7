package network

import (
	"fmt"
	"math"
	"sync"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Mirror keeps a [View] up to date. The goroutine that calls Follow and Replace
// reads the view freely; any other does so inside Read.
type Mirror struct {
	conn    *rtnl.Conn
	monitor *rtnl.Monitor
	poller  *poller
	mu      sync.RWMutex
	view    *View
}

// NewMirror reads the kernel, and also returns pccd's own objects. The buffer is
// for notifications that wait, in bytes.
func NewMirror(conn *rtnl.Conn, buffer int) (*Mirror, Owned, error) {
	// Subscribing before reading leaves no gap in which a change is missed.
	monitor, err := conn.Monitor(buffer)
	if err != nil {
		return nil, Owned{}, err
	}
	view, owned, err := Load(conn)
	if err != nil {
		monitor.Close()
		return nil, Owned{}, fmt.Errorf("reading the kernel's tables: %w", err)
	}
	m := &Mirror{conn: conn, monitor: monitor, view: view}
	m.poller, err = startPoller(m)
	if err != nil {
		monitor.Close()
		return nil, Owned{}, err
	}
	return m, owned, nil
}

// View returns the view, which is the same one for as long as the mirror lives.
func (m *Mirror) View() *View { return m.view }

// Read keeps the view still while read runs. It is safe for concurrent use.
func (m *Mirror) Read(read func()) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	read()
}

// Wait blocks until Follow has work, or fails after Close. It is safe for concurrent use.
func (m *Mirror) Wait() error { return m.monitor.Wait() }

// Follow applies the notifications that wait.
func (m *Mirror) Follow() Changes {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.view.catchUp(m.monitor, m.conn)
}

// SetPolling starts, at once, or stops the search for changes that send no
// notification. It is off at first, so that a daemon without policies never wakes.
func (m *Mirror) SetPolling(enabled bool) { m.poller.enable(enabled) }

// Load reads the kernel afresh, for Replace.
func (m *Mirror) Load() (*View, Owned, error) { return Load(m.conn) }

// Replace makes the view show what Load read.
func (m *Mirror) Replace(fresh *View) Changes {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.view.Replace(fresh)
}

// DiscardNotifications drops those that wait. Load must follow.
func (m *Mirror) DiscardNotifications() {
	_ = m.monitor.Read(math.MaxInt32, func(rtnl.Message) {}) // a further overrun loses nothing that is wanted
}

// Close ends the subscription.
func (m *Mirror) Close() {
	m.poller.stop()
	m.monitor.Close()
}
