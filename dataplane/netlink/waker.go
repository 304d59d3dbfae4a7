package netlink

import (
	"slices"
	"time"
)

// waker wakes the RIB's goroutine when notifications wait or a time has come.
// That goroutine reads the notifications itself.
type waker struct {
	wake       chan struct{}
	resumed    chan struct{}
	quit, done chan struct{}
	timer      *time.Timer
}

// newWaker signals each time that wait returns, until it fails.
func newWaker(wait func() error) *waker {
	w := &waker{
		wake: make(chan struct{}, 1), resumed: make(chan struct{}, 1),
		quit: make(chan struct{}), done: make(chan struct{}),
	}
	w.timer = time.AfterFunc(time.Hour, w.signal)
	w.timer.Stop()
	go w.run(wait)
	return w
}

func (w *waker) run(wait func() error) {
	defer close(w.done)
	for wait() == nil {
		w.signal()
		select {
		case <-w.resumed:
		case <-w.quit:
			return
		}
	}
}

// signal is safe for concurrent use.
func (w *waker) signal() { post(w.wake) }

// signalAt takes the earliest of the times that are not zero.
func (w *waker) signalAt(times ...time.Time) {
	times = slices.DeleteFunc(times, time.Time.IsZero)
	if len(times) > 0 {
		w.timer.Reset(time.Until(slices.MinFunc(times, time.Time.Compare)))
	}
}

// resume waits for notifications again, once those that waited have been read.
func (w *waker) resume() { post(w.resumed) }

// stop returns once wait has failed.
func (w *waker) stop() {
	w.timer.Stop()
	close(w.quit)
	<-w.done
}

func post(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
