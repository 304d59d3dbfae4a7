package listen

import (
	"errors"
	"net"
	"sync"
)

// Switch accepts from one listener after another, so that a server outlasts
// its sockets. The zero value has no listener yet.
type Switch struct {
	mu      sync.Mutex
	current net.Listener
	// changed is closed when current is replaced.
	changed chan struct{}
	closed  bool
}

// Set closes the present listener, and accepts from next unless that is nil.
func (s *Switch) Set(next net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.set(next)
}

func (s *Switch) set(next net.Listener) {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
	if s.current != nil {
		s.current.Close()
	}
	s.current = next
}

// Close closes the present listener, and ends Accept.
func (s *Switch) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.set(nil)
}

func (s *Switch) isClosed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closed
}

// Accept waits while there is no listener.
func (s *Switch) Accept() (net.Conn, error) {
	for {
		current, changed, closed := s.state()
		if closed {
			return nil, net.ErrClosed
		}
		if current != nil {
			if conn, err := current.Accept(); !errors.Is(err, net.ErrClosed) {
				return conn, err
			}
		}
		<-changed
	}
}

func (s *Switch) state() (current net.Listener, changed <-chan struct{}, closed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.current, s.changed, s.closed
}
