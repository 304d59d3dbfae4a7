package policy

import "slices"

// Outcome is what changed for the RIB's observers since the last [RIB.Publish].
type Outcome struct {
	// Paths were put, deleted, or have another state. [RIB.State] tells which.
	Paths []Ref
	// Before runs parallel to Paths. A new path's has no Path.
	Before []PathState
	// Probes are new or changed; StoppedProbes are no longer wanted, and are
	// to be applied first.
	Probes        []Probe
	StoppedProbes []ListKey
	// Bindings were taken or released, in order.
	Bindings []BindingHolder
}

type pendingOutcome struct {
	evaluated []*entry
	deleted   []*path
	unused    []Segment
	probes    map[ListKey]*Probe // nil stops one
	bindings  []BindingHolder
}

// Evaluate validates the policies and routes that changes have touched, and
// returns what the dataplane must alter. Apply that, and call it again until
// [RIB.Settled].
func (r *RIB) Evaluate() Changes {
	dirty := r.dirty
	changes := Changes{Set: make([]Forwarding, 0, len(dirty))}
	r.dirty = nil
	// Constituents come before the composites that flatten them.
	for _, composite := range []bool{false, true} {
		for _, e := range dirty {
			if e.hasComposite() == composite {
				r.evaluatePolicy(e, &changes)
			}
		}
	}
	r.evaluateRoutes(&changes)
	return changes
}

// Settled reports whether [RIB.Evaluate] has nothing to do.
func (r *RIB) Settled() bool { return len(r.dirty)+len(r.steering.dirty) == 0 }

// Everything returns the last evaluation as changes for a dataplane in any
// state, such as the one that an earlier process left: a policy that is down
// is removed.
func (r *RIB) Everything() Changes {
	var changes Changes
	for _, key := range slices.SortedFunc(r.Policies(), Key.Compare) {
		if e := r.policies[key]; e.installed {
			changes.Set = append(changes.Set, e.forwarding)
		} else {
			changes.Remove = append(changes.Remove, key)
		}
		for destination := range r.SteeredInto(key) {
			changes.Steer = append(changes.Steer, Route{destination, key})
		}
	}
	return changes
}

func (r *RIB) evaluatePolicy(e *entry, changes *Changes) {
	probed, laterSIDs := e.probes, e.laterSIDs
	e.probes = nil
	e.laterSIDs = nil
	forwarding := r.selectPath(e)
	r.queueProbes(e, probed)
	for _, segment := range laterSIDs {
		r.indexSegment(segment, e, -1)
	}

	installed := e.active != nil
	switch {
	case installed && (!e.installed || e.resend || !forwarding.equal(e.forwarding)):
		changes.Set = append(changes.Set, forwarding)
		e.forwarding = forwarding
	case !installed && e.installed:
		changes.Remove = append(changes.Remove, e.key)
		e.forwarding = forwarding
	}
	if installed != e.installed {
		r.steering.policyChanged(e.key, installed)
	}
	e.installed = installed
	e.dirty = false
	e.resend = false
	if !e.unpublished {
		e.unpublished = true
		r.pending.evaluated = append(r.pending.evaluated, e)
	}
}

// Publish returns what observers must learn. Call it once the changes of the
// last [RIB.Evaluate] are applied: a state that came and went between two
// calls, such as an install that failed, is never seen.
func (r *RIB) Publish() Outcome {
	pending := r.pending
	r.pending = pendingOutcome{}
	expected := len(pending.evaluated)
	outcome := Outcome{Paths: make([]Ref, 0, expected), Before: make([]PathState, 0, expected), Bindings: pending.bindings}
	add := func(p *path) {
		outcome.Paths = append(outcome.Paths, p.current.Ref)
		outcome.Before = append(outcome.Before, p.published)
	}
	gone := map[Ref]bool{}
	for _, p := range pending.deleted {
		switch successor := r.find(p.current.Ref); {
		case successor == nil && !gone[p.current.Ref]:
			gone[p.current.Ref] = true
			add(p)
		case successor != nil && p.published.Path != nil:
			successor.published = p.published
		}
	}
	for _, e := range pending.evaluated {
		e.unpublished = false
		e.previouslyActive = nil
		if e.forwards() {
			e.previouslyActive = e.active
		}
		if len(e.paths) == 0 && !e.dirty {
			delete(r.policies, e.key)
			delete(r.needsRetry, e.key)
		}
		for _, p := range e.paths {
			if p.replaced || !p.state.equal(&p.published) {
				add(p)
			}
			p.published = p.state
			p.replaced = false
		}
	}
	for key, probe := range pending.probes {
		if probe == nil {
			outcome.StoppedProbes = append(outcome.StoppedProbes, key)
		} else {
			outcome.Probes = append(outcome.Probes, *probe)
		}
	}
	r.untrackUnused(pending.unused)
	// The network may free a SID at any time.
	clear(r.bindings.exhausted)
	return outcome
}

func (f Forwarding) equal(other Forwarding) bool {
	// A member's key stands for its list, of which local SIDs can only take the front.
	sameMember := func(a, b Member) bool {
		return a.Key == b.Key && a.Class == b.Class && a.Weight == b.Weight && a.ENLP == b.ENLP &&
			a.Via == b.Via && len(a.Segments) == len(b.Segments) && a.Segments[0] == b.Segments[0]
	}
	return f.Drop == other.Drop && f.DropUponInvalid == other.DropUponInvalid && slices.Equal(f.BindingSIDs, other.BindingSIDs) &&
		slices.EqualFunc(f.Members, other.Members, sameMember)
}

func (s *PathState) equal(other *PathState) bool {
	return s.Path == other.Path && s.Base == other.Base && s.Valid == other.Valid && s.Active == other.Active &&
		s.Dropping == other.Dropping && s.Cause == other.Cause && s.BindingFault == other.BindingFault &&
		slices.Equal(s.Lists, other.Lists) && slices.Equal(s.Bindings, other.Bindings)
}
