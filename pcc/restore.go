package pcc

import (
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/record"
)

// restore writes nothing unless all of the store can be restored.
func (c *Client) restore(store Store) error {
	deferred := &deferredStore{Store: store}
	if err := c.reports.Restore(deferred); err != nil {
		return err
	}
	err := c.lsps.Restore(deferred, func(l *lspdb.LSP, delegation record.Delegation) {
		c.delegations.Restore(l, delegation)
		c.reports.MarkRestored(l)
	})
	if err != nil {
		return err
	}
	for _, write := range deferred.writes {
		write()
	}
	return nil
}

// deferredStore collects writes in place of making them.
type deferredStore struct {
	Store
	writes []func()
}

func (d *deferredStore) Put(table string, key, value []byte) {
	d.writes = append(d.writes, func() { d.Store.Put(table, key, value) })
}

func (d *deferredStore) Delete(table string, key []byte) {
	d.writes = append(d.writes, func() { d.Store.Delete(table, key) })
}

// Describe tells a store that reports lost records how to name them.
func (d *deferredStore) Describe(table string, describe func(key, value []byte) string) {
	if store, ok := d.Store.(interface {
		Describe(string, func(key, value []byte) string)
	}); ok {
		store.Describe(table, describe)
	}
}
