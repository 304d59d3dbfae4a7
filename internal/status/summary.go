package status

import (
	"cmp"
	"context"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/policy"
)

// Summary is what concerns the headend as a whole.
type Summary struct {
	// StoreError is why state cannot be written just now.
	StoreError string `json:"store_error,omitempty"`
	// StoreWarning is the damage that the start found, and what it has cost.
	StoreWarning string `json:"store_warning,omitempty"`
	// BGPError is why the BGP speaker is not listening yet.
	BGPError string               `json:"bgp_error,omitempty"`
	Tables   []dataplane.TableUse `json:"tables"`
	// Drains are all that stand, also those whose list is gone.
	Drains []ListName `json:"drains"`
}

// ListName names a list as an operator does.
type ListName struct {
	Key
	// Path is the candidate path's name or ID.
	Path string `json:"path"`
	ID   uint32 `json:"id"`
}

// Summary describes the RIB and the store.
func (r Reader) Summary(ctx context.Context) (Summary, error) {
	summary, err := read(ctx, r, func(view headend.View) Summary {
		used, limits := view.RIB.Usage(), view.RIB.Options().Limits
		summary := Summary{Drains: []ListName{}, Tables: []dataplane.TableUse{
			{Name: "policies", Used: used.Policies, Limit: limits.Policies},
			{Name: "candidate_paths", Used: used.Paths, Limit: limits.Paths},
			{Name: "segment_lists", Used: used.Lists, Limit: limits.Lists},
			{Name: "steered_prefixes", Used: used.Routes, Limit: limits.Routes},
		}}
		summary.StoreWarning = view.StoreWarning
		summary.BGPError = view.BGPError
		if view.StoreErr != nil {
			summary.StoreError = view.StoreErr.Error()
		}
		for _, drain := range view.Drains {
			summary.Drains = append(summary.Drains, ListName{Key(drain.Policy), drain.Path, drain.ID})
		}
		return summary
	})
	slices.SortFunc(summary.Drains, func(a, b ListName) int {
		return cmp.Or(policy.Key(a.Key).Compare(policy.Key(b.Key)), cmp.Compare(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
	})
	return summary, err
}

// Dataplane describes the kernel's side.
func (r Reader) Dataplane(ctx context.Context) (dataplane.Status, error) {
	status, err := read(ctx, r, func(view headend.View) dataplane.Status { return view.Dataplane.Status() })
	status.Attachments, status.Tables = orEmpty(status.Attachments), orEmpty(status.Tables)
	status.Problems = orEmpty(status.Problems)
	if status.Counters == nil {
		status.Counters = map[string]uint64{}
	}
	return status, err
}
