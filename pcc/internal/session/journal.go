package session

import (
	"errors"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcep"
)

// MaxErrors is how many errors a peer's status keeps.
const MaxErrors = 16

// The directions of an [ErrorRecord].
const (
	directionSent     = "sent"
	directionReceived = "received"
	directionLocal    = "local"
)

// ErrorRecord is something that went wrong with a PCE.
type ErrorRecord struct {
	Time        time.Time
	Direction   string
	Type, Value uint8
	SRPID       uint32
	Reason      string
}

// journal is what the log and status say has happened with one PCE.
type journal struct {
	name      string
	log       logrus.FieldLogger
	limited   *ratelog.Log
	errors    []ErrorRecord
	refused   uint64
	tolerated map[string]bool
}

func newJournal(log logrus.FieldLogger) journal {
	return journal{log: log, limited: ratelog.New(log), tolerated: map[string]bool{}}
}

// always is for lines that a PCE cannot cause at will.
func (j *journal) always() *logrus.Entry { return j.log.WithField("pce", j.name) }

func (j *journal) remember(direction string, code pcep.ErrorCode, srpID uint32, reason string) {
	if len(j.errors) == MaxErrors {
		j.errors = slices.Delete(j.errors, 0, 1)
	}
	j.errors = append(j.errors, ErrorRecord{
		Time: time.Now(), Direction: direction, Type: code.Type(), Value: code.Value(), SRPID: srpID, Reason: reason,
	})
}

// logError puts a fault in the peer's status and in the log.
func (j *journal) logError(direction string, code pcep.ErrorCode, srpID uint32, reason, message string) {
	j.remember(direction, code, srpID, reason)
	line := j.limited.Line()
	if line == nil {
		return
	}
	fields := logrus.Fields{"event": "pce.error", "pce": j.name, "reason": reason}
	if srpID != 0 {
		fields["srp_id"] = srpID
	}
	line.WithFields(fields).Warn(message)
}

func (j *journal) sessionEnded(cause error, wasUp bool) {
	reason := cause.Error()
	switch ending, _ := errors.AsType[*link.EndError](cause); {
	case ending != nil && ending.Sent != 0:
		j.remember(directionSent, ending.Sent, 0, reason)
	case ending != nil && ending.Received != 0:
		j.remember(directionReceived, ending.Received, 0, reason)
	default:
		j.remember(directionLocal, 0, 0, reason)
	}
	if wasUp {
		j.always().WithFields(logrus.Fields{"event": "pce.down", "reason": reason}).Warn("PCEP session down")
	} else {
		j.always().WithFields(logrus.Fields{"event": "pce.error", "reason": reason}).Warn("no PCEP session")
	}
}

func (j *journal) tolerate(deviation string) {
	if !j.tolerated[deviation] {
		j.tolerated[deviation] = true
		j.always().WithField("deviation", deviation).Info("tolerating a deviation from the standards")
	}
}

// LogRefusal counts a request that was turned down. code is 0 if a report says so.
func (p *Peer) LogRefusal(code pcep.ErrorCode, srpID uint32, err error) {
	p.journal.refused++
	p.journal.logError(directionSent, code, srpID, err.Error(), "refused a PCE's request")
}

// Warn logs a fault of which the PCE is not told, and keeps it for status.
func (p *Peer) Warn(reason string) {
	p.journal.logError(directionLocal, 0, 0, reason, "trouble with a PCE")
}

// Info logs an event that a PCE can cause at will.
func (p *Peer) Info(fields logrus.Fields, message string) {
	if line := p.journal.limited.Line(); line != nil {
		line.WithField("pce", p.Name()).WithFields(fields).Info(message)
	}
}
