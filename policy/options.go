package policy

import "net/netip"

// MaxPathsPerPolicy bounds the work of one selection.
const MaxPathsPerPolicy = 256

// Limits bound the RIB. A field of 0 takes its default.
type Limits struct {
	// Policies, Paths and Lists count all sources together.
	Policies int
	Paths    int
	Lists    int
	// Members is the most lists that one policy forwards on, composites flattened.
	Members int
	// Routes counts steered destinations.
	Routes int
}

// WithDefaults fills in the fields that are 0. Paths and Lists follow Policies.
func (l Limits) WithDefaults() Limits {
	fill := func(field *int, value int) {
		if *field == 0 {
			*field = value
		}
	}
	fill(&l.Policies, 16384)
	fill(&l.Paths, 4*l.Policies)
	fill(&l.Lists, 8*l.Policies)
	fill(&l.Members, 256)
	fill(&l.Routes, 200000)
	return l
}

// LabelRange is the labels First to Last; the zero value is empty.
type LabelRange struct {
	First, Last uint32
}

// Options are the operator's choices for the RIB.
type Options struct {
	Limits Limits
	// PromoteBackups installs a backup list while a list it protects is down.
	PromoteBackups bool
	// PreferInstalled keeps the active path against another of the same
	// preference and origin (RFC 9256 section 2.9).
	PreferInstalled bool
	// Probe has [RIB.Publish] name the lists whose liveness matters.
	Probe bool
	// BindingLabels and BindingSIDs are where binding SIDs are allocated from.
	BindingLabels LabelRange
	BindingSIDs   netip.Prefix
}
