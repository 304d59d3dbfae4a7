// Package ratelog limits the log lines whose number a PCE decides.
package ratelog

import (
	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"
)

// The limit on the lines of one [Log].
const (
	PerSecond = 10
	Burst     = 100
)

// Log drops lines beyond its rate, and says in the next how many.
type Log struct {
	out     logrus.FieldLogger
	limiter *rate.Limiter
	dropped int
}

// New returns a limited view of out.
func New(out logrus.FieldLogger) *Log {
	return &Log{out: out, limiter: rate.NewLimiter(PerSecond, Burst)}
}

// Line returns where to write one line, or nil for a line to drop.
func (l *Log) Line() logrus.FieldLogger {
	if !l.limiter.Allow() {
		l.dropped++
		return nil
	}
	if l.dropped == 0 {
		return l.out
	}
	line := l.out.WithField("lines_dropped", l.dropped)
	l.dropped = 0
	return line
}
