package engine

import (
	"cmp"
	"context"
	"fmt"
)

// Change runs an operator's change on the loop. It returns nil once the outcome
// forwards and what change staged in the store is durable.
func (e *Engine) Change(ctx context.Context, change func() error) error {
	durable := make(chan struct{})
	err := e.request(ctx, func() error {
		if err := change(); err != nil {
			return err
		}
		e.turn()
		if err := e.store.Err(); err != nil {
			return notSaved(err)
		}
		e.store.Sync(func() { close(durable) })
		return nil
	})
	if err != nil {
		return err
	}
	select {
	case <-durable:
		return nil
	case <-ctx.Done():
		return notSaved(cmp.Or(e.store.Err(), ctx.Err()))
	case <-e.stopped:
		return ErrStopped
	}
}

func notSaved(cause error) error {
	return fmt.Errorf("the change is in force but not saved yet: %w", cause)
}
