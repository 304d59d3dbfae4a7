package policy

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"

	"github.com/pccd/pccd/internal/reason"
)

// rank applies RFC 9256 section 2.9: it is negative when a beats b, and names
// why the other lost. installed is nil unless the installed path is preferred.
func rank(a, b, installed *path) (order int, rule reason.Code) {
	x, y := a.current, b.current
	if order := cmp.Compare(y.Preference, x.Preference); order != 0 {
		return order, reason.LowerPreference
	}
	if order := cmp.Compare(y.Origin, x.Origin); order != 0 {
		return order, reason.LowerOrigin
	}
	switch installed {
	case a:
		return -1, reason.NotPreviouslyActive
	case b:
		return +1, reason.NotPreviouslyActive
	}
	xAddress, yAddress := x.originator(), y.originator()
	if order := cmp.Or(cmp.Compare(x.ASN, y.ASN), bytes.Compare(xAddress[:], yAddress[:])); order != 0 {
		return order, reason.HigherOriginator
	}
	return cmp.Compare(y.Discriminator, x.Discriminator), reason.LowerDiscriminator
}

// RestoreInstalled names, by its [Ref.PathID], the path that forwarded before a
// restart, for [Options.PreferInstalled]. Call it once the paths are back.
func (r *RIB) RestoreInstalled(key Key, pathID string) {
	if e := r.policies[key]; e != nil {
		if i := slices.IndexFunc(e.paths, func(p *path) bool { return p.current.PathID() == pathID }); i >= 0 {
			e.previouslyActive = e.paths[i]
			r.markDirty(key)
		}
	}
}

// selectPath validates every path of a policy and returns what it must forward.
func (r *RIB) selectPath(e *entry) Forwarding {
	var installed *path
	if r.options.PreferInstalled && e.previouslyActive != nil {
		installed = r.find(e.previouslyActive.current.Ref)
	}
	slices.SortStableFunc(e.paths, func(a, b *path) int {
		order, _ := rank(a, b, installed)
		return order
	})

	forwarding := Forwarding{Policy: e.key}
	e.active = nil
	for _, p := range e.paths {
		forwarding.DropUponInvalid = forwarding.DropUponInvalid || p.current.DropUponInvalid
		loads := r.validatePath(e, p)
		if !p.state.Valid {
			continue
		}
		if e.active == nil {
			e.active = p
			p.state.Active = true
			forwarding.Members = r.activate(e, p, loads)
			continue
		}
		_, rule := rank(e.active, p, installed)
		winner := e.active.current
		p.state.setCause(reason.Reason{Code: rule, Subject: strconv.Quote(cmp.Or(winner.Name, winner.PathID()))})
	}
	if e.active == nil && !e.dropFailed {
		forwarding.Drop = e.activateDrop()
	}
	if e.active != nil {
		forwarding.BindingSIDs = r.activeBindings(e.key, e.active.state.Bindings)
	}
	return forwarding
}

// activateDrop picks the best path that asks for drop-upon-invalid (RFC 9862).
func (e *entry) activateDrop() bool {
	for _, p := range e.paths {
		if p.current.DropUponInvalid {
			e.active = p
			p.state.Active = true
			p.state.Dropping = true
			return true
		}
	}
	return false
}
