package pcc

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// books checks what must hold whenever all is settled. It remembers each name
// and bidirectional association, to see that they are freed with their LSPs.
type books struct {
	t      *testing.T
	names  map[string]bool
	groups map[wire.Group]*pceattr.Attributes
}

func newBooks(t *testing.T) *books {
	return &books{t: t, names: map[string]bool{}, groups: map[wire.Group]*pceattr.Attributes{}}
}

func (b *books) check(c *Client) {
	b.checkLSPs(c.lsps, c.rib.Usage().Paths)
	b.checkNames(c.lsps)
	b.checkGroups(c.lsps)
	b.checkDelegations(c)
}

func (b *books) checkLSPs(db *lspdb.DB, paths int) {
	var lsps, initiated int
	for l := db.From(0); l != nil; l = db.From(l.ID() + 1) {
		lsps++
		if l.IsInitiated() {
			initiated++
		}
		if db.IsBusy(l) || db.ByName(l.Name()) != l || db.ByRef(l.Path().Ref) != l {
			b.t.Errorf("LSP %d is unsettled or badly indexed", l.ID())
			continue
		}
		follows := l.Path() == l.Configured()
		if l.Attributes() != nil {
			follows = reflect.DeepEqual(*l.Path(), pceattr.Merge(l.Base(), l.Attributes()))
		}
		if !follows {
			b.t.Errorf("the path of LSP %d does not follow from its configuration and attributes", l.ID())
		}
	}
	if lsps != paths || lsps != db.Len() || initiated != db.Initiated() {
		b.t.Errorf("%d paths have %d LSPs, %d initiated; the counts are %d and %d", paths, lsps, initiated, db.Len(), db.Initiated())
	}
}

func (b *books) checkNames(db *lspdb.DB) {
	for l := db.From(0); l != nil; l = db.From(l.ID() + 1) {
		b.names[l.Name()] = true
	}
	for name := range b.names {
		if l := db.ByName(name); l != nil && l.IsRemoved() {
			b.t.Errorf("the removed LSP %d keeps the name %q", l.ID(), name)
		}
	}
}

func (b *books) checkGroups(db *lspdb.DB) {
	members := map[wire.Group]int{}
	for l := db.From(0); l != nil; l = db.From(l.ID() + 1) {
		if group := wire.GroupOf(l.Attributes()); group != (wire.Group{}) {
			members[group]++
			b.groups[group] = &pceattr.Attributes{Echo: l.Attributes().Echo}
		}
	}
	for group, joining := range b.groups {
		taken := errors.Is(db.CheckBindings(&policy.CandidatePath{}, joining, nil), pcep.ErrBidirectionalDirection)
		if members[group] > 1 || taken != (members[group] == 1) {
			b.t.Errorf("%v has %d members; it is taken: %v", group, members[group], taken)
		}
	}
}

func (b *books) checkDelegations(c *Client) {
	held := map[delegation.Peer]int{}
	for l := c.lsps.From(0); l != nil; l = c.lsps.From(l.ID() + 1) {
		delegate, expires := c.delegations.Delegate(l), c.delegations.Expires(l)
		held[delegate]++
		looksAfter := slices.ContainsFunc(c.peers.All(), func(peer *session.Peer) bool {
			return delegate == peer && (peer.IsUp() || !c.delegations.PeerStatus(peer).RedelegationDeadline.IsZero())
		})
		// Only a dynamic path keeps what a PCE has set with no PCE to look after it.
		if l.Attributes() != nil && l.Path().Dynamic == nil && looksAfter != expires.IsZero() {
			b.t.Errorf("LSP %d: a PCE looks after it: %v; it expires: %v", l.ID(), looksAfter, expires)
		}
	}
	for _, peer := range c.peers.All() {
		if counted := c.delegations.PeerStatus(peer).Delegated; counted != held[peer] {
			b.t.Errorf("%s counts %d delegations and has %d", peer.Name(), counted, held[peer])
		}
	}
}

// checkIDsAreReleased is for when every PCE has had all its reports.
func (b *books) checkIDsAreReleased(db *lspdb.DB) {
	next := db.NextID()
	defer db.ContinueAfter(next - 1)
	for id := uint32(1); id < next; id++ {
		db.ContinueAfter(id - 1)
		if db.ByID(id) == nil && db.NextID() != id {
			b.t.Errorf("PLSP-ID %d is never released", id)
		}
	}
}
