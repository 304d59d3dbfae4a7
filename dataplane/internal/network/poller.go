package network

import (
	"sync/atomic"
	"time"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const (
	pollInterval = time.Second
	// pollRest times the length of a poll passes before the next, up to
	// maxPollInterval, so that thousands of links take a small share of one processor.
	pollRest        = 100
	maxPollInterval = 10 * time.Second
	// asksPerPoll keeps the answers from overrunning the monitor.
	asksPerPoll = 256
)

// poller finds the changes of links that send no notification, such as a new IPv6
// MTU. It has a goroutine of its own, so that no failover waits for it.
type poller struct {
	mirror     *Mirror
	conn       *rtnl.Conn
	enabled    atomic.Bool
	timer      *time.Timer
	quit, done chan struct{}
}

func startPoller(mirror *Mirror) (*poller, error) {
	conn, err := rtnl.Dial()
	if err != nil {
		return nil, err
	}
	p := &poller{mirror: mirror, conn: conn, quit: make(chan struct{}), done: make(chan struct{})}
	p.timer = time.NewTimer(time.Hour)
	p.timer.Stop()
	go p.run()
	return p, nil
}

func (p *poller) enable(enabled bool) {
	was := p.enabled.Swap(enabled)
	if enabled && !was {
		p.timer.Reset(0)
	}
}

func (p *poller) run() {
	defer close(p.done)
	defer p.conn.Close()
	defer p.timer.Stop()
	for {
		select {
		case <-p.quit:
			return
		case <-p.timer.C:
		}
		if !p.enabled.Load() {
			continue
		}
		start := time.Now()
		p.poll()
		p.timer.Reset(min(max(pollInterval, pollRest*time.Since(start)), maxPollInterval))
	}
}

// poll leaves what fails to the next. It does not write to the view, since its
// reading may be older than a notification: the kernel's answers do that.
func (p *poller) poll() {
	var differing []int
	_ = p.conn.Dump(rtnl.Links, func() { differing = nil }, func(m rtnl.Message) {
		link, ok := m.Link()
		p.mirror.Read(func() {
			if ok && len(differing) < asksPerPoll && p.mirror.view.links[link.Index] != link {
				differing = append(differing, link.Index)
			}
		})
	})
	for _, index := range differing {
		_ = p.mirror.monitor.AskLink(index)
	}
	_ = p.mirror.monitor.Ping()
}

func (p *poller) stop() {
	close(p.quit)
	<-p.done
}
