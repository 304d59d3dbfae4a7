package policy

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/pccd/pccd/internal/reason"
)

// Errors that a source may have to tell apart; they come wrapped in detail.
var (
	ErrLimit       = errors.New("limit reached")
	ErrUnknownPath = errors.New("no such candidate path")
)

// RIB holds candidate paths and steering, and decides what forwards.
type RIB struct {
	network  Network
	options  Options
	policies map[Key]*entry
	used     Limits

	tracked      map[Segment]answer
	segmentUsers relation[Segment, *entry]
	// parents maps a constituent, present or not, to the policies that name it.
	parents  relation[Key, Key]
	settings map[Key]map[ListSelector]ListSetting
	bindings bindingTable
	steering steeringTable

	dirty      []*entry
	needsRetry map[Key]struct{}
	pending    pendingOutcome
}

// entry is one policy. It outlives its last path until that is published.
type entry struct {
	key   Key
	paths []*path
	// active is the installed path, which may be dropping.
	active *path
	// previouslyActive forwarded when observers last looked, or before a restart.
	previouslyActive *path
	forwarding       Forwarding
	installed        bool
	// resend is set when the dataplane may hold something other than forwarding.
	resend bool

	dead       map[ListKey]string
	failed     map[ListKey]reason.Reason
	dropFailed bool
	probes     []Probe
	// laterSIDs are tracked because they follow a local SID in one of its lists.
	laterSIDs []Segment

	dirty, unpublished bool
}

type path struct {
	base, current *CandidatePath
	keys          []ListKey
	failure       reason.Reason
	state         PathState
	// published is the state that observers last saw.
	published PathState
	replaced  bool
}

// New returns an empty RIB that asks network what can be forwarded.
func New(network Network, options Options) *RIB {
	options.Limits = options.Limits.WithDefaults()
	return &RIB{
		network:      network,
		options:      options,
		policies:     map[Key]*entry{},
		tracked:      map[Segment]answer{},
		segmentUsers: relation[Segment, *entry]{},
		parents:      relation[Key, Key]{},
		settings:     map[Key]map[ListSelector]ListSetting{},
		bindings:     newBindingTable(),
		steering:     newSteeringTable(),
		needsRetry:   map[Key]struct{}{},
	}
}

// SetOptions changes the options and has every policy validated again. Lower
// limits refuse growth but remove nothing.
func (r *RIB) SetOptions(options Options) {
	options.Limits = options.Limits.WithDefaults()
	r.options = options
	clear(r.bindings.exhausted)
	for _, key := range slices.SortedFunc(r.Policies(), Key.Compare) {
		r.settleBindings(key)
		r.markDirty(key)
	}
}

// Options returns those in force, with the defaults filled in.
func (r *RIB) Options() Options { return r.options }

// SetLimits is [RIB.SetOptions] for the limits alone. It has the policies
// validated again only if Members changes.
func (r *RIB) SetLimits(limits Limits) {
	options := r.options
	options.Limits = limits.WithDefaults()
	if options.Limits.Members != r.options.Limits.Members {
		r.SetOptions(options)
	}
	r.options = options
}

// Put adds a candidate path or replaces the one with its Ref. An override
// stays in force. On [ErrLimit] nothing changes.
func (r *RIB) Put(candidate *CandidatePath) error {
	if p := r.find(candidate.Ref); p == nil || p.current == p.base {
		if err := r.CheckRoom(candidate); err != nil {
			return err
		}
	}
	r.put(candidate)
	return nil
}

func (r *RIB) put(candidate *CandidatePath) {
	p := r.find(candidate.Ref)
	if p == nil {
		p = r.addPath(candidate.Policy)
	}
	overridden := p.current != p.base
	p.base = candidate
	if overridden {
		r.markDirty(candidate.Policy)
		return
	}
	r.replace(p, candidate)
}

// Override lays a PCE's version over a path that was put by another source,
// until [RIB.Revert] or [RIB.Delete].
func (r *RIB) Override(candidate *CandidatePath) error {
	p := r.find(candidate.Ref)
	if p == nil {
		return ErrUnknownPath
	}
	if err := r.CheckRoom(candidate); err != nil {
		return err
	}
	r.replace(p, candidate)
	return nil
}

// Revert puts a path's own version back in force.
func (r *RIB) Revert(ref Ref) {
	if p := r.find(ref); p != nil && p.current != p.base {
		r.replace(p, p.base)
	}
}

// Delete removes a candidate path, if it is there.
func (r *RIB) Delete(ref Ref) {
	p := r.find(ref)
	if p == nil {
		return
	}
	e := r.policies[ref.Policy]
	r.index(p.current, -1)
	e.paths = slices.DeleteFunc(e.paths, func(other *path) bool { return other == p })
	r.used.Paths--
	if len(e.paths) == 0 {
		r.used.Policies--
	}
	r.pending.deleted = append(r.pending.deleted, p)
	r.settleBindings(ref.Policy)
	r.markDirty(ref.Policy)
}

// Path returns the candidate path in force, even before it is evaluated, or nil.
func (r *RIB) Path(ref Ref) *CandidatePath {
	if p := r.find(ref); p != nil {
		return p.current
	}
	return nil
}

// State returns the outcome of the last evaluation for a path.
func (r *RIB) State(ref Ref) (PathState, bool) {
	if p := r.find(ref); p != nil && p.state.Path != nil {
		return p.state, true
	}
	return PathState{}, false
}

// Policy returns the outcome of the last evaluation for a policy.
func (r *RIB) Policy(key Key) (State, bool) {
	e := r.policies[key]
	if e == nil {
		return State{}, false
	}
	state := State{Key: key, Up: e.forwards(), Forwarding: e.forwarding}
	for _, p := range e.paths {
		if p.state.Path != nil {
			state.Paths = append(state.Paths, p.state)
		}
	}
	switch {
	case e.forwarding.Drop:
		state.Cause = reason.Reason{Code: reason.DropUponInvalid, Cause: e.rootCause()}
	case !state.Up:
		state.Cause = reason.Reason{Code: reason.NoValidPath, Cause: e.rootCause()}
	}
	state.Reason = state.Cause.String()
	return state, len(state.Paths) > 0
}

// Policies visits the policies in no order. As with a map, the RIB may change
// between two steps, so a long walk can be made in parts.
func (r *RIB) Policies() iter.Seq[Key] { return maps.Keys(r.policies) }

// Parents lists, in order, the policies with a composite path that names key.
func (r *RIB) Parents(key Key) []Key {
	return slices.SortedFunc(r.parents.members(key), Key.Compare)
}

// Usage counts what the limits bound; Members is left 0.
func (r *RIB) Usage() Limits { return r.used }

// CheckRoom returns [ErrLimit] if putting the path would pass a limit.
func (r *RIB) CheckRoom(candidate *CandidatePath) error {
	limits := r.options.Limits
	growth := len(candidate.Lists)
	e, p := r.policies[candidate.Policy], r.find(candidate.Ref)
	switch {
	case p != nil:
		growth -= len(p.current.Lists)
	case (e == nil || len(e.paths) == 0) && r.used.Policies >= limits.Policies:
		return fmt.Errorf("%w: %d policies", ErrLimit, limits.Policies)
	case e != nil && len(e.paths) >= MaxPathsPerPolicy:
		return fmt.Errorf("%w: %d candidate paths in one policy", ErrLimit, MaxPathsPerPolicy)
	case r.used.Paths >= limits.Paths:
		return fmt.Errorf("%w: %d candidate paths", ErrLimit, limits.Paths)
	}
	if growth > 0 && r.used.Lists+growth > limits.Lists {
		return fmt.Errorf("%w: %d segment lists", ErrLimit, limits.Lists)
	}
	return nil
}

func (r *RIB) find(ref Ref) *path {
	if e := r.policies[ref.Policy]; e != nil {
		for _, p := range e.paths {
			if p.current.Ref == ref {
				return p
			}
		}
	}
	return nil
}

func (r *RIB) addPath(key Key) *path {
	e := r.policies[key]
	if e == nil {
		e = &entry{key: key}
		r.policies[key] = e
	}
	if len(e.paths) == 0 {
		r.used.Policies++
	}
	p := &path{}
	e.paths = append(e.paths, p)
	r.used.Paths++
	return p
}

// replace puts candidate in force. It is indexed before its predecessor is
// dropped, so that a first SID which both use stays tracked.
func (r *RIB) replace(p *path, candidate *CandidatePath) {
	r.index(candidate, +1)
	if p.current != nil {
		r.index(p.current, -1)
	}
	p.current = candidate
	p.keys = listKeys(candidate)
	p.failure = reason.Reason{}
	p.replaced = true
	r.forgetFailedLists(candidate.Policy)
	r.settleBindings(candidate.Policy)
	r.markDirty(candidate.Policy)
}

// markDirty queues a policy and the composites that name it. One level is
// enough, because a composite cannot be a constituent.
func (r *RIB) markDirty(key Key) {
	r.queue(key)
	for parent := range r.parents.members(key) {
		r.queue(parent)
	}
}

func (r *RIB) queue(key Key) {
	if e := r.policies[key]; e != nil && !e.dirty {
		e.dirty = true
		r.dirty = append(r.dirty, e)
	}
}

func (e *entry) forwards() bool { return len(e.forwarding.Members) > 0 }

// rootCause is that of the best evaluated path, for a policy that is down.
func (e *entry) rootCause() reason.Code {
	for _, p := range e.paths {
		if p.state.Path != nil {
			return p.state.Cause.Root()
		}
	}
	return reason.None
}

func (e *entry) hasComposite() bool {
	return slices.ContainsFunc(e.paths, func(p *path) bool { return p.current.IsComposite() })
}
