package sysctl

import (
	"bytes"

	"golang.org/x/sys/unix"
)

// watcher tells cheaply whether a setting has changed, which the kernel does not
// announce. It keeps its descriptors open, and makes no garbage.
type watcher struct {
	files []int
	// socket answers request with the tunnel source.
	socket  int
	request []byte

	last, spare []byte
}

// Watch opens what [Manager.Follow] reads. A setting that cannot be opened is
// not watched; Apply says what is wrong with it.
func (m *Manager) Watch() {
	if m.watcher != nil {
		return
	}
	w := &watcher{}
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
}

// Close ends Watch. The settings stay.
func (m *Manager) Close() {
	if m.watcher != nil {
		m.watcher.closeAll()
		m.watcher = nil
	}
}

// takeChanged reports whether a value differs from the last call's.
func (w *watcher) takeChanged() bool {
	if w == nil {
		return false
	}
	now := w.appendValues(w.spare[:0])
	changed := !bytes.Equal(now, w.last)
	w.spare = w.last
	w.last = now
	return changed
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
		w.last = nil
	}
}
