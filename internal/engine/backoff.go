package engine

import (
	"time"

	"github.com/pccd/pccd/policy"
)

const firstRetry, longestRetry = 250 * time.Millisecond, 30 * time.Second

// backoff spaces the retries of failed installs.
type backoff struct {
	timer <-chan time.Time
	delay time.Duration
	// failing are the policies that failed since the last retry, and retried
	// those that it was for.
	failing, retried map[policy.Key]bool
}

// due returns the timer of the next retry, or nil when none is needed.
func (b *backoff) due(needed bool) <-chan time.Time {
	switch {
	case !needed:
		*b = backoff{}
	case b.timer == nil:
		b.delay = min(max(2*b.delay, firstRetry), longestRetry)
		b.timer = time.After(b.delay)
	}
	return b.timer
}

func (b *backoff) fired() {
	b.timer = nil
	b.retried = b.failing
	b.failing = nil
}

// failed starts over for a policy that has not failed lately, so that it does
// not wait out the delay that another's lasting fault has built up.
func (b *backoff) failed(key policy.Key) {
	if !b.failing[key] && !b.retried[key] && (b.timer == nil || b.delay > firstRetry) {
		b.timer = nil
		b.delay = 0
	}
	if b.failing == nil {
		b.failing = map[policy.Key]bool{}
	}
	b.failing[key] = true
}
