// Package status copies the daemon's state out of the event loop, in the
// shapes that the control API promises. The CLI and the metrics both use them.
package status

import (
	"context"
	"iter"

	"github.com/pccd/pccd/internal/headend"
)

// Failover waits behind a visit to the loop, so each does a bounded amount:
// it looks at scanChunk table entries, or copies about copyChunk lists.
const (
	scanChunk = 256
	copyChunk = 256
)

// Engine is the event loop.
type Engine interface {
	Inspect(ctx context.Context, read func(headend.View)) error
}

// Reader takes snapshots. One policy's is of one moment; a walk over many is not.
type Reader struct {
	Engine Engine
}

// read returns the result of one visit to the loop.
func read[T any](ctx context.Context, r Reader, take func(headend.View) T) (result T, err error) {
	err = r.Engine.Inspect(ctx, func(view headend.View) { result = take(view) })
	return result, err
}

// scan picks from one of the RIB's tables, a chunk per visit. The table may
// change between visits; what stays in it throughout is seen exactly once.
func scan[T, Picked any](
	ctx context.Context, r Reader, table func(headend.View) iter.Seq[T], pick func(headend.View, T) (Picked, bool),
) (all []Picked, err error) {
	var next func() (T, bool)
	stop := func() {}
	defer func() { stop() }()
	// The result grows off the loop, as growing copies all of it.
	chunk := make([]Picked, 0, scanChunk)
	for more := true; more && err == nil; chunk = chunk[:0] {
		more, err = read(ctx, r, func(view headend.View) bool {
			if next == nil {
				next, stop = iter.Pull(table(view))
			}
			for range scanChunk {
				item, ok := next()
				if !ok {
					return false
				}
				if picked, wanted := pick(view, item); wanted {
					chunk = append(chunk, picked)
				}
			}
			return true
		})
		all = append(all, chunk...)
	}
	return all, err
}

// orEmpty makes JSON say [] and not null.
func orEmpty[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}
