package pcc

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

func (c *Client) restore() error {
	c.database.Version = 1
	err := c.store.Load(record.Databases, func(_, value []byte) (err error) {
		c.saved, err = record.ParseDatabase(value)
		c.database.Version, c.database.LastID = c.saved.Version, c.saved.LastID
		return err
	})
	if err != nil {
		return fmt.Errorf("restore the LSP database's version: %w", err)
	}
	err = c.store.Load(record.Peers, func(address, sum []byte) error {
		c.syncedUnder[string(address)] = string(sum)
		return nil
	})
	if err != nil {
		return fmt.Errorf("restore the PCEs: %w", err)
	}
	strangers := map[netip.AddrPort]*peer{}
	return c.store.Load(record.LSPs, func(key, value []byte) error {
		id, r, err := record.ParseLSP(key, value)
		if err == nil {
			err = c.restoreLSP(id, &r, record.Sum(value), strangers)
		}
		if err != nil {
			return fmt.Errorf("restore LSP %d: %w", id, err)
		}
		return nil
	})
}

// restoreLSP fails rather than drop a path that a PCE was promised. strangers
// stand in for holders that are no longer configured.
func (c *Client) restoreLSP(id uint32, r *record.LSP, sum uint64, strangers map[netip.AddrPort]*peer) error {
	if c.lsps.byRef[r.Ref] != nil || c.lsps.byName[r.Name] != nil {
		return fmt.Errorf("another LSP has its name or candidate path %s", r.Ref.PathID())
	}
	l := &lsp{id: id, name: r.Name, initiated: r.Initiated, path: r.Path, extras: r.Extras, baseSum: r.BaseSum, stored: sum, told: ^peerSet(0)}
	var err error
	switch base := c.rib.Path(r.Ref); {
	case r.Initiated:
		err = c.rib.Put(r.Path)
	case r.Path != nil && base != nil && isShapeable(base):
		r.Path.Delegate, r.Path.Dynamic = base.Delegate, base.Dynamic
		err = c.rib.Override(r.Path)
	default:
		l.path = &policy.CandidatePath{Ref: r.Ref}
	}
	if err != nil {
		return fmt.Errorf("%w; raise the limit to what it was", err)
	}
	if r.Holder.IsValid() {
		if l.holder = c.peerAt(r.Holder); l.holder == nil {
			if strangers[r.Holder] == nil {
				strangers[r.Holder] = &peer{settings: PCE{Address: r.Holder}, name: r.Holder.String(), lostAt: time.Now()}
			}
			l.holder = strangers[r.Holder]
		}
		l.delegated = r.Delegated
		l.count(+1)
	}
	c.lsps.add(l)
	c.touch(l)
	return nil
}

// endRestore treats the restart as the loss of every session. The version stays
// unless some report would now differ.
func (c *Client) endRestore() {
	if c.saved.Version != 0 && c.database.Digest != c.saved.Digest {
		c.database.Version++
	}
	for _, p := range c.peers {
		if p.lostAt = time.Now(); p.delegated > 0 {
			c.startRedelegationTimer(p)
		}
	}
	c.startReview(0)
}
