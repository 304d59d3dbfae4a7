// Package pceattr holds what a PCE has set on an LSP, apart from what the
// configuration says of it and from what a session negotiated. [Merge] is the
// only place where the first two meet.
package pceattr

import (
	"net/netip"
	"slices"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Attributes are what a PCE has said of one LSP. A zero field is one that it
// left unsaid. Nobody changes them once they are in the LSP database.
type Attributes struct {
	// PCE names the peer that set them.
	PCE string
	// Lists are empty after an empty ERO or NO-PATH, and NoPath has the latter's words.
	Lists  []policy.List
	NoPath string
	Setup  pcep.SetupType
	// Computed is set when they answered a path request.
	Computed bool
	// AdminDown is set when the PCE cleared the A flag, and was allowed to.
	AdminDown bool
	Alarm     Alarm

	Name, PolicyName string
	Bindings         *BindingChanges
	Preference       Optional[uint32]
	Priority         Optional[uint8]
	DropUponInvalid  Optional[bool]
	ENLP             policy.ENLP

	// The rest has no place in the RIB, and reports repeat it.

	// Origin is the protocol-origin that the PCE claimed, if not that of PCEP.
	Origin uint8
	// Source and Destination are set where they are not the headend's address
	// and the policy's endpoint.
	Source, Destination netip.Addr
	// Echo is an encoded PCRpt with the rarer parts: routes that have more than
	// bare SIDs, LSPA, bandwidth and metrics, the form of binding SIDs, and the
	// bidirectional association. Most LSPs have none.
	Echo []byte
}

// Optional is a value that may be left unsaid.
type Optional[T any] struct {
	Value T
	IsSet bool
}

// Some is a value that was said.
func Some[T any](value T) Optional[T] { return Optional[T]{value, true} }

// Or gives the value, or fallback if there is none.
func (o Optional[T]) Or(fallback T) T {
	if o.IsSet {
		return o.Value
	}
	return fallback
}

// BindingChanges are the binding SIDs that a PCE has added to the configured
// ones, and those of them that it has removed (RFC 9604 section 5).
type BindingChanges struct {
	Added, Removed []policy.Binding
}

// ChangesBetween gives the changes that turn configured into wanted, or nil.
func ChangesBetween(configured, wanted []policy.Binding) *BindingChanges {
	added, removed := without(wanted, configured), without(configured, wanted)
	if len(added)+len(removed) == 0 {
		return nil
	}
	return &BindingChanges{Added: added, Removed: removed}
}

// Apply gives the bindings in force. c may be nil.
func (c *BindingChanges) Apply(configured []policy.Binding) []policy.Binding {
	switch {
	case c == nil:
		return configured
	case len(configured) == 0:
		return c.Added
	}
	return append(without(configured, c.Removed), without(c.Added, configured)...)
}

func without(bindings, others []policy.Binding) (rest []policy.Binding) {
	for _, binding := range bindings {
		if !slices.Contains(others, binding) {
			rest = append(rest, binding)
		}
	}
	return rest
}

// Alarm is an inconsistency that is accepted, and shown to the operator
// (RFC 10067). It is not stored.
type Alarm uint8

// The alarms.
const (
	NoAlarm Alarm = iota
	AlarmReverseFlag
	AlarmCoRouting
)

func (a Alarm) String() string {
	return [...]string{
		AlarmReverseFlag: "the bidirectional association has the reverse flag, which is ignored",
		AlarmCoRouting:   "the bidirectional association and the opposite paths disagree on co-routing",
	}[a]
}
