package lspdb

import (
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/policy"
)

// LSP is one candidate path as PCEP knows it. Only its [DB] changes it.
type LSP struct {
	id uint32
	// row is its place in every [Column], or 0 once it is released.
	row  uint32
	name string

	// configured is the source's own path, and attributes are what a PCE has set.
	// path is the one in force as last settled, which follows from the two.
	configured *policy.CandidatePath
	attributes *pceattr.Attributes
	path       *policy.CandidatePath

	// configuredSum tells whether a path on which PCEs may set attributes has
	// been reconfigured. recordSum is of the stored record, and reportSum of all
	// that a report shows.
	configuredSum, recordSum, reportSum uint64

	pins                      int32
	initiated, removed, dirty bool
}

// ID is the PLSP-ID.
func (l *LSP) ID() uint32 { return l.id }

// Name is the symbolic name.
func (l *LSP) Name() string { return l.name }

// IsInitiated reports whether a PCE created the LSP.
func (l *LSP) IsInitiated() bool { return l.initiated }

// IsRemoved reports whether the LSP is gone, and lingers only to be reported so.
func (l *LSP) IsRemoved() bool { return l.removed }

// IsDirty reports whether the LSP awaits being settled.
func (l *LSP) IsDirty() bool { return l.dirty }

// Path is the path in force, as last settled.
func (l *LSP) Path() *policy.CandidatePath { return l.path }

// Configured is the path as the file or BGP gave it. It is nil if a PCE created
// the LSP, and until the LSP is first settled.
func (l *LSP) Configured() *policy.CandidatePath { return l.configured }

// Attributes are what a PCE has set, or nil.
func (l *LSP) Attributes() *pceattr.Attributes { return l.attributes }

// Base is what a PCE's attributes are merged with.
func (l *LSP) Base() *policy.CandidatePath {
	if l.initiated {
		return pceattr.Defaults(l.path.Ref, l.name)
	}
	return l.configured
}

// Log logs an event in the life of the LSP. pce may be empty.
func (l *LSP) Log(log *ratelog.Log, event, pce, message string) {
	line := log.Line()
	if line == nil {
		return
	}
	fields := logrus.Fields{"event": event, "lsp": l.name, "plsp_id": l.id, "policy": l.path.Policy.String()}
	if pce != "" {
		fields["pce"] = pce
	}
	line.WithFields(fields).Info(message)
}
