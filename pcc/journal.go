package pcc

import (
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/pcep"
)

const (
	// maxErrors is how many errors a peer's status keeps.
	maxErrors = 16
	// A PCE decides how often some lines are logged, so those are limited.
	linesPerSecond, linesAtOnce = 10, 100
)

// The directions of a [PeerError].
const (
	directionSent     = "sent"
	directionReceived = "received"
	directionLocal    = "local"
)

// sparseLog drops lines beyond its rate, and says in the next how many.
type sparseLog struct {
	limiter *rate.Limiter
	dropped int
}

func newSparseLog() sparseLog {
	return sparseLog{limiter: rate.NewLimiter(linesPerSecond, linesAtOnce)}
}

// entry returns nil for a line to drop.
func (s *sparseLog) entry(log logrus.FieldLogger) logrus.FieldLogger {
	if !s.limiter.Allow() {
		s.dropped++
		return nil
	}
	if s.dropped > 0 {
		log, s.dropped = log.WithField("lines_dropped", s.dropped), 0
	}
	return log
}

func (c *Client) logLSP(event string, l *lsp, message string) {
	log := c.lspLog.entry(c.log)
	if log == nil {
		return
	}
	fields := logrus.Fields{"event": event, "lsp": l.name, "plsp_id": l.id, "policy": l.path.Policy.String()}
	if l.holder != nil {
		fields["pce"] = l.holder.name
	}
	log.WithFields(fields).Info(message)
}

func (p *peer) record(direction string, code pcep.ErrorCode, srpID uint32, reason string) {
	if len(p.errors) == maxErrors {
		p.errors = slices.Delete(p.errors, 0, 1)
	}
	p.errors = append(p.errors, PeerError{
		Time: time.Now(), Direction: direction, Type: code.Type(), Value: code.Value(), SRPID: srpID, Reason: reason,
	})
}

// note puts a fault in the peer's status and in the log.
func (p *peer) note(direction string, code pcep.ErrorCode, srpID uint32, reason, message string) {
	p.record(direction, code, srpID, reason)
	if log := p.errorLog.entry(p.log); log != nil {
		if srpID != 0 {
			log = log.WithField("srp_id", srpID)
		}
		log.WithFields(logrus.Fields{"event": "pce.error", "reason": reason}).Warn(message)
	}
}

// noteRefusal takes code 0 for a refusal that is sent in a report.
func (p *peer) noteRefusal(code pcep.ErrorCode, srpID uint32, err error) {
	p.refused++
	p.note(directionSent, code, srpID, err.Error(), "refused a PCE's request")
}

func (p *peer) noteTrouble(reason string) { p.note(directionLocal, 0, 0, reason, "trouble with a PCE") }

func (p *peer) tolerate(deviation string) {
	if !p.tolerated[deviation] {
		p.tolerated[deviation] = true
		p.log.WithField("deviation", deviation).Info("tolerating a deviation from the standards")
	}
}
