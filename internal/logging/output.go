package logging

import (
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxBacklog is how many bytes may wait for the log's reader.
	maxBacklog = 8 << 20
	flushWait  = 2 * time.Second
)

// output queues lines, so that a full pipe or a slow disk cannot hold up
// keepalives or failover.
type output struct {
	dropped atomic.Uint64
	wake    chan struct{}
	done    chan struct{}

	mu      sync.Mutex
	backlog []byte
	closed  bool
}

func newOutput(out io.Writer, report func(droppedLines uint64)) *output {
	o := &output{wake: make(chan struct{}, 1), done: make(chan struct{})}
	go o.run(out, report)
	return o
}

func (o *output) Write(line []byte) (int, error) {
	if len(line) == 0 {
		return 0, nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed || len(o.backlog)+len(line) > maxBacklog {
		o.dropped.Add(1)
		return len(line), nil
	}
	o.backlog = append(o.backlog, line...)
	select {
	case o.wake <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (o *output) run(out io.Writer, report func(uint64)) {
	defer close(o.done)
	var reported uint64
	for range o.wake {
		o.mu.Lock()
		lines := o.backlog
		o.backlog = nil
		o.mu.Unlock()
		if dropped := o.dropped.Load(); dropped > reported {
			report(dropped - reported)
			reported = dropped
		}
		_, _ = out.Write(lines) // There is nowhere to say that the log failed.
	}
}

func (o *output) close() {
	o.mu.Lock()
	if !o.closed {
		o.closed = true
		close(o.wake)
	}
	o.mu.Unlock()
	select {
	case <-o.done:
	case <-time.After(flushWait):
	}
}
