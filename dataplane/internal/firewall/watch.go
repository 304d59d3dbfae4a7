package firewall

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// After a reading the watcher rests so many times as long as that took, which
	// bounds its share of a processor however large and busy the rules are.
	restFactor = 4
	pollFactor = 100

	// From linux/xfrm.h.
	groupExpire = 2
	groupPolicy = 4

	namespacePath = "/proc/thread-self/ns/net"
)

// Watcher follows the firewall of one network namespace.
type Watcher struct {
	wake     func()
	notified chan struct{}
	// urgent takes a channel to close once a reading is done.
	urgent   chan chan struct{}
	stop     chan struct{}
	stopOnce sync.Once
	running  sync.WaitGroup

	// These belong to the watcher's goroutine.
	nftables, ipsec subsystem
	legacy          State
	legacyDue       time.Time

	mutex   sync.Mutex
	state   State
	changed bool
}

// subsystem is a part of the kernel that sends notifications.
type subsystem struct {
	protocol int
	groups   uint32
	isLoaded func() bool
	read     func() (state State, settled bool)

	socket *os.File
	absent bool
	stale  atomic.Bool
	state  State
}

// Watch reads the calling thread's network namespace, and then follows it on a
// goroutine of its own, which calls wake whenever Take has a new state. It has
// no timer: see [Watcher.Poll].
func Watch(wake func()) (*Watcher, error) {
	namespace, err := os.Open(namespacePath)
	if err != nil {
		return nil, fmt.Errorf("watching the firewall: %w", err)
	}
	defer namespace.Close()
	w := &Watcher{
		wake: wake, notified: make(chan struct{}, 1), urgent: make(chan chan struct{}), stop: make(chan struct{}), changed: true,
		nftables: subsystem{
			protocol: unix.NETLINK_NETFILTER, groups: 1 << (unix.NFNLGRP_NFTABLES - 1),
			isLoaded: hasNftables, read: readNftables,
		},
		ipsec: subsystem{
			protocol: unix.NETLINK_XFRM, groups: 1<<(groupPolicy-1) | 1<<(groupExpire-1),
			isLoaded: hasXfrm, read: func() (State, bool) { return readIPsec(), true },
		},
	}
	started := make(chan error)
	w.running.Go(func() {
		if err := enter(namespace); err != nil {
			started <- err
			return
		}
		w.refresh()
		started <- nil
		w.run()
	})
	if err := <-started; err != nil {
		return nil, fmt.Errorf("watching the firewall: %w", err)
	}
	return w, nil
}

// enter moves the goroutine to a namespace for good. The daemon is there
// already, and so needs no capability for it.
func enter(namespace *os.File) error {
	wanted, errWanted := namespace.Stat()
	current, err := os.Stat(namespacePath)
	if err := errors.Join(errWanted, err); err != nil || os.SameFile(wanted, current) {
		return err
	}
	runtime.LockOSThread()
	return unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
}

// Take returns the latest state, and whether Take has not returned it before.
func (w *Watcher) Take() (state State, changed bool) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	changed = w.changed
	w.changed = false
	return w.state, changed
}

// Poll has the goroutine look for what sends no notification: legacy iptables,
// and the loading of a module. It does not wait.
func (w *Watcher) Poll() {
	select {
	case w.notified <- struct{}{}:
	default:
	}
}

// PollNow is Poll that returns once Take has the outcome.
func (w *Watcher) PollNow() {
	done := make(chan struct{})
	select {
	case w.urgent <- done:
		<-done
	case <-w.stop:
	}
}

// Close returns once wake will not be called again.
func (w *Watcher) Close() {
	w.stopOnce.Do(func() { close(w.stop) })
	w.running.Wait()
}

func (w *Watcher) run() {
	defer w.nftables.close()
	defer w.ipsec.close()
	notified := w.notified // nil during a rest
	var rested <-chan time.Time
	for {
		select {
		case <-w.stop:
			return
		case <-rested:
			notified = w.notified
		case done := <-w.urgent:
			w.legacyDue = time.Time{}
			w.refreshAndWake()
			close(done)
		case <-notified:
			start := time.Now()
			w.refreshAndWake()
			notified = nil
			rested = time.After(restFactor * time.Since(start))
		}
	}
}

func (w *Watcher) refreshAndWake() {
	if w.refresh() {
		w.wake()
	}
}

// refresh reads what may have changed, and reports whether it had.
func (w *Watcher) refresh() bool {
	w.follow(&w.nftables)
	w.follow(&w.ipsec)
	if start := time.Now(); !start.Before(w.legacyDue) {
		w.legacy = readLegacy()
		w.legacyDue = start.Add(pollFactor * time.Since(start))
	}
	var state State
	state.merge(w.legacy)
	state.merge(w.nftables.state)
	state.merge(w.ipsec.state)

	w.mutex.Lock()
	defer w.mutex.Unlock()
	if state.equal(w.state) {
		return false
	}
	w.state = state
	w.changed = true
	return true
}

// follow subscribes before it reads, so that no change falls between the two.
// A subsystem that cannot be subscribed to is polled.
func (w *Watcher) follow(s *subsystem) {
	if s.socket == nil {
		if s.absent || !s.isLoaded() {
			return
		}
		s.absent = errors.Is(w.subscribe(s), unix.EPROTONOSUPPORT)
		s.stale.Store(true)
	}
	if !s.stale.Swap(false) {
		return
	}
	state, settled := s.read()
	if !settled {
		// A reading that overlapped a change is no proof that a chain has gone.
		state.merge(s.state)
	}
	if !settled || state.Unread != "" && state.outputs.count < maxOutputs {
		s.stale.Store(true)
	}
	s.state = state
}

func (w *Watcher) subscribe(s *subsystem) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, s.protocol)
	if err != nil {
		return err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: s.groups}); err != nil {
		unix.Close(fd)
		return err
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	s.socket = socket
	w.running.Go(func() {
		// What a notification says does not matter, so ENOBUFS is as good as one.
		var ignored [unix.SizeofNlMsghdr]byte
		for {
			if _, err := socket.Read(ignored[:]); errors.Is(err, os.ErrClosed) {
				return
			}
			s.stale.Store(true)
			w.Poll()
		}
	})
	return nil
}

func (s *subsystem) close() {
	if s.socket != nil {
		s.socket.Close()
	}
}
