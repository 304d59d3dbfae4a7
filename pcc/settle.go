package pcc

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// notice takes note of a path that the RIB says has changed. Without PCEs,
// paths do not become LSPs.
func (c *Client) notice(ref policy.Ref) {
	if l := c.lsps.byRef[ref]; l != nil {
		c.touch(l)
		return
	}
	path := c.rib.Path(ref)
	if path == nil || len(c.peers) == 0 {
		return
	}
	id := c.lsps.freeID(c.database.LastID)
	if id == 0 {
		if log := c.lspLog.entry(c.log); log != nil {
			log.WithField("policy", ref.Policy.String()).Warn("no PLSP-ID is left, so PCEs are not told of a candidate path")
		}
		return
	}
	c.add(&lsp{id: id, name: c.nameFor(path, id), path: path})
}

// settleTouched brings LSPs in line with the RIB. One whose path it changes
// stays touched for the next turn.
func (c *Client) settleTouched() {
	touched := c.touched
	c.touched = nil
	for _, l := range touched {
		if c.settle(l) {
			l.touched, l.answer = false, nil
		} else {
			c.touched = append(c.touched, l)
		}
	}
}

func (c *Client) settle(l *lsp) bool {
	current := c.rib.Path(l.path.Ref)
	if current == nil && !l.removed {
		c.remove(l)
	}
	if l.removed {
		c.bury(l)
		return true
	}
	state, evaluated := c.rib.State(l.path.Ref)
	if !evaluated || state.Path != current || c.undoIfNotInstalled(l, &state) || c.removeReplaced(l) || c.followBase(l, &state) {
		return false
	}
	l.path = current
	c.assign(l)
	if l.queued == 0 {
		l.withdrawn = wire.Claims{}
	}
	if claims := wire.ClaimsOf(&state, &l.extras); !claims.IsEmpty() || !l.claims.IsEmpty() {
		former := wire.Claims{Bindings: slices.Concat(l.claims.Bindings, l.withdrawn.Bindings), Group: l.withdrawn.Group}
		if l.claims.Group != nil {
			former.Group = l.claims.Group
		}
		l.claims, l.withdrawn = claims, former.Without(claims)
	}
	c.save(l)
	c.show(l, c.sumOfReport(l, &state))
	return true
}

func (c *Client) bury(l *lsp) {
	if l.stored != 0 {
		c.store.Delete(record.LSPs, record.Key(l.id))
	}
	c.show(l, 0)
	c.lsps.dequeue(l, 0)
}

// undoIfNotInstalled takes back a request whose path the dataplane refused
// whole. A path that is merely unreachable stays, and is reported down.
func (c *Client) undoIfNotInstalled(l *lsp, state *policy.PathState) bool {
	return l.answer != nil && !state.Valid && isUninstalled(state) && c.undo(l, state.Reason)
}

// undo reports whether it took back the request that awaits its answer.
func (c *Client) undo(l *lsp, reason string) bool {
	a := l.answer
	if !a.canUndo {
		return false
	}
	a.canUndo = false
	err := pcep.ErrSetupFailed.Errorf("%s", reason)
	if a.previous == nil {
		if c.remove(l); a.replaces != nil && !a.replaces.removed {
			c.lsps.index(a.replaces)
		}
		c.turnToRefusal(a, err)
		return true
	}
	if c.put(l, *a.previous) != nil {
		return false // others took the room, so the new version stays, down
	}
	a.errorCode = pcep.LSPErrorInternal
	a.session.peer.noteRefusal(0, a.srpID, err)
	return true
}

// removeReplaced ends the LSP whose name a new one has taken, and has that
// reported first. The new one waits a turn, so the store never holds both.
func (c *Client) removeReplaced(l *lsp) bool {
	a := l.answer
	if a == nil || a.replaces == nil {
		return false
	}
	if old, s := a.replaces, a.session; !old.removed {
		c.remove(old)
		old.answer = &answer{session: s, lsp: old}
		s.answers = slices.Insert(s.answers, slices.Index(s.answers, a), old.answer)
	}
	a.replaces, a.canUndo = nil, false
	return true
}

func isUninstalled(state *policy.PathState) bool {
	return state.Uninstalled || slices.ContainsFunc(state.Lists, func(list policy.ListState) bool { return list.Uninstalled })
}

// followBase takes in a new version from the path's own source. A PCE's lists
// are laid over it again, if PCEs may still shape it; then it reports true.
func (c *Client) followBase(l *lsp, state *policy.PathState) bool {
	base, overridden := state.Base, state.Path != state.Base
	if !l.initiated && !overridden {
		c.lsps.setExtras(l, wire.Extras{})
		c.alarms.Cancel(&l.expiry)
	}
	if base == l.base {
		return false
	}
	l.base = base
	var sum uint64
	if isShapeable(base) {
		sum = record.PathSum(base)
	}
	if sum == l.baseSum {
		return false
	}
	l.baseSum, l.computedIn, l.unhelpful = sum, 0, 0
	c.cancelRequest(l)
	if !overridden {
		return false
	}
	over := *base
	over.Lists, over.Fault, over.Source = state.Path.Lists, state.Path.Fault, state.Path.Source
	samePlane := base.Dynamic == nil || (base.Dynamic.Plane == policy.SRv6) == (l.extras.Setup == pcep.SetupSRv6)
	if !isShapeable(base) || l.extras.Setup == 0 || !samePlane || c.rib.Override(&over) != nil {
		c.revert(l)
	}
	return true
}

func isShapeable(base *policy.CandidatePath) bool { return base.Delegate || base.Dynamic != nil }

func (c *Client) save(l *lsp) {
	r := record.LSP{Ref: l.path.Ref, Name: l.name, Initiated: l.initiated, Delegated: l.delegated}
	if l.holder != nil {
		r.Holder = l.holder.settings.Address
	}
	if l.initiated || l.isOverridden() {
		r.Path, r.Extras, r.BaseSum = l.path, l.extras, l.baseSum
	}
	c.scratch = r.Append(c.scratch[:0])
	if sum := record.Sum(c.scratch); sum != l.stored {
		l.stored = sum
		c.store.Put(record.LSPs, record.Key(l.id), bytes.Clone(c.scratch))
	}
}

func (c *Client) sumOfReport(l *lsp, state *policy.PathState) uint64 {
	b := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(c.scratch[:0], l.stored), l.id)
	if !l.initiated && !l.isOverridden() {
		b = record.AppendPath(b, l.path)
	}
	b = append(b, byte(wire.LSPState(state)), bit(state.Dropping))
	for i, list := range state.Lists {
		b = binary.BigEndian.AppendUint32(append(b, byte(wire.PathState(state, i)), bit(list.Unverified)), list.Weight)
	}
	for _, sid := range state.Bindings {
		b = append(append(b, sid.String()...), 0)
	}
	c.scratch = b
	return max(1, record.Sum(b))
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// show counts a change in what reports say of an LSP (RFC 8232 section 3.2),
// and sees that each PCE gets one. sum is 0 for an LSP that is gone.
func (c *Client) show(l *lsp, sum uint64) {
	if sum == l.shown {
		return
	}
	c.database.Digest += sum - l.shown
	l.shown, l.unreportable = sum, ""
	if !c.started {
		return
	}
	c.database.Version++
	for _, p := range c.peers {
		switch s := p.session; {
		case s == nil:
		case l.answer != nil && l.answer.session == s:
			l.answer.isNews = true
			s.behind++
		case s.follows(l) && l.queued&p.bit == 0:
			c.enqueue(s, l)
		}
	}
}

// saveDatabase leaves the stored digest alone until the restart has been judged by it.
func (c *Client) saveDatabase() {
	current := c.database
	if !c.started && c.saved.Version != 0 {
		current.Digest = c.saved.Digest
	}
	if current != c.saved && (current.LastID != 0 || len(c.peers) > 0) {
		c.saved = current
		c.store.Put(record.Databases, []byte(record.DatabaseKey), current.Append(nil))
	}
}
