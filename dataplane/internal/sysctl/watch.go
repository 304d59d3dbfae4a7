package sysctl

import (
	"bytes"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel announces no change of most of these settings.
const pollInterval = time.Second

// watcher polls on a goroutine of its own, so that the event loop sleeps while
// nothing changes. Its descriptors stay in the namespace that they were opened in.
type watcher struct {
	files []int
	// socket answers request with the tunnel source.
	socket  int
	request []byte

	changed, doubted atomic.Bool
	stop, done       chan struct{}
}

// Watch calls wake, from another goroutine, whenever [Manager.Follow] has work.
// A setting that cannot be opened is not watched; Apply says what is wrong with it.
func (m *Manager) Watch(wake func()) {
	if m.watcher != nil {
		return
	}
	w := &watcher{stop: make(chan struct{}), done: make(chan struct{})}
	for _, path := range []string{ipv4Forwarding, ipv6Forwarding, ipv4HashPolicy, ipv6HashPolicy, flowLabel} {
		if fd, err := unix.Open("/proc/sys/"+path, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
			w.files = append(w.files, fd)
		}
	}
	var err error
	w.socket, w.request, err = askForSource()
	if err != nil {
		m.log.WithError(err).Debug("cannot watch the SRv6 tunnel source")
	}
	m.watcher = w
	go w.run(wake)
}

// Close ends Watch. The settings stay.
func (m *Manager) Close() {
	if m.watcher != nil {
		close(m.watcher.stop)
		<-m.watcher.done
		m.watcher = nil
	}
}

func (w *watcher) run(wake func()) {
	defer close(w.done)
	defer w.closeAll()
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	var last, now []byte
	for {
		select {
		case <-w.stop:
			return
		case <-ticker.C:
		}
		doubted := w.doubted.Swap(false)
		now = w.appendValues(now[:0])
		if doubted || !bytes.Equal(now, last) {
			w.changed.Store(true)
			wake()
		}
		last, now = now, last
	}
}

// appendValues parses nothing: a reply is the same for as long as the value is.
func (w *watcher) appendValues(values []byte) []byte {
	var buffer [64]byte
	for _, fd := range w.files {
		n, _ := unix.Pread(fd, buffer[:], 0)
		values = append(values, buffer[:max(n, 0)]...)
	}
	if w.socket < 0 {
		return values
	}
	if _, err := unix.Write(w.socket, w.request); err != nil {
		return values
	}
	n, _ := unix.Read(w.socket, buffer[:])
	return append(values, buffer[:max(n, 0)]...)
}

func (w *watcher) closeAll() {
	for _, fd := range w.files {
		unix.Close(fd)
	}
	if w.socket >= 0 {
		unix.Close(w.socket)
	}
}

// lookAgain follows a reading or a write by the manager. Were that undone before
// the next poll, the watcher would see no change.
func (w *watcher) lookAgain() {
	if w != nil {
		w.doubted.Store(true)
	}
}

func (w *watcher) takeChanged() bool { return w != nil && w.changed.Swap(false) }
