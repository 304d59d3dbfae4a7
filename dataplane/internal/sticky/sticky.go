// Package sticky divides the flow hash's points among weighted owners, and
// divides them again so that as few as possible change hands.
//
// A division is a sorted list of runs rather than a table of buckets: a fresh
// one has one run for each owner, so it is both precise and small.
package sticky

import (
	"cmp"
	"slices"
)

// Points is the size of the space. Each of 256 owners can be given one, and
// the largest owner then loses less than 0.4 of a percentage point.
const Points = 1 << 16

// Nobody owns the runs of an owner that has left.
const Nobody = -1

// Run gives Size points, which follow those of the runs before it, to an owner.
type Run struct {
	Owner, Size int
}

// Quotas shares out all points by weight, at least one to each. There are 1 to
// Points weights, above 0, and their sum is below 2^48.
func Quotas(weights []uint64) []int {
	var total uint64
	for _, weight := range weights {
		total += weight
	}
	quotas, order := make([]int, len(weights)), make([]int, 0, len(weights))
	left := Points
	for i, weight := range weights {
		quotas[i] = int(weight * Points / total)
		if quotas[i] == 0 {
			quotas[i] = 1
		} else {
			order = append(order, i)
		}
		left -= quotas[i]
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(weights[b]*Points%total, weights[a]*Points%total)
	})
	for i := 0; left > 0; i, left = i+1, left-1 {
		quotas[order[i%len(order)]]++
	}
	for ; left < 0; left++ {
		quotas[slices.Index(quotas, slices.Max(quotas))]--
	}
	return quotas
}

// Divide gives each owner its quota. Points of old, which may be empty, change
// hands only from an owner above its quota to one below, so no division moves
// fewer.
//
// Endless changes to n owners settle at fewer than n*n runs. Past maxRuns, which
// is above three times the owners, the smallest runs are moved as well.
func Divide(old []Run, quotas []int, maxRuns int) []Run {
	if len(old) == 0 {
		old = []Run{{Nobody, Points}}
	}
	runs := rebalance(merge(slices.Clone(old)), quotas)
	if len(runs) > maxRuns {
		runs = rebalance(absorb(runs, len(runs)-maxRuns+2*len(quotas)), quotas)
	}
	return runs
}

func rebalance(runs []Run, quotas []int) []Run {
	lack := slices.Clone(quotas)
	for _, run := range runs {
		if run.Owner != Nobody {
			lack[run.Owner] -= run.Size
		}
	}
	return merge(fill(merge(release(runs, lack)), lack))
}

func smallestFirst(runs []Run) []int {
	order := make([]int, len(runs))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(runs[a].Size, runs[b].Size) })
	return order
}

// absorb gives the count smallest runs to the owner before them.
func absorb(runs []Run, count int) []Run {
	for _, i := range smallestFirst(runs)[:count] {
		runs[i].Owner = Nobody
	}
	for i := 1; i < len(runs); i++ {
		if runs[i].Owner == Nobody {
			runs[i].Owner = runs[i-1].Owner
		}
	}
	return merge(runs)
}

// release takes the surplus from each owner. Giving up its smallest runs first,
// and whole, is what keeps the number of runs from growing with every change.
func release(runs []Run, lack []int) []Run {
	order := smallestFirst(runs)
	for _, i := range order {
		if run := &runs[i]; run.Owner != Nobody && run.Size <= -lack[run.Owner] {
			lack[run.Owner] += run.Size
			run.Owner = Nobody
		}
	}

	// Every run that an owner with surplus still has is larger than the surplus.
	// A cut next to points that are changing hands anyway adds no run.
	open := func(i int) bool {
		return i >= 0 && i < len(runs) && (runs[i].Owner == Nobody || lack[runs[i].Owner] > 0)
	}
	front, back := make([]int, len(runs)), make([]int, len(runs))
	for _, anywhere := range []bool{false, true} {
		for _, i := range order {
			switch owner := runs[i].Owner; {
			case owner == Nobody || lack[owner] >= 0:
			case open(i - 1):
				front[i], lack[owner] = -lack[owner], 0
			case open(i+1) || anywhere:
				back[i], lack[owner] = -lack[owner], 0
			}
		}
	}
	cut := make([]Run, 0, 3*len(runs))
	for i, run := range runs {
		cut = append(cut, Run{Nobody, front[i]}, Run{run.Owner, run.Size - front[i] - back[i]}, Run{Nobody, back[i]})
	}
	return cut
}

// fill hands out the gaps, first to their neighbours.
func fill(runs []Run, lack []int) []Run {
	for i := range runs {
		if runs[i].Owner != Nobody {
			continue
		}
		for _, j := range []int{i - 1, i + 1} {
			if j >= 0 && j < len(runs) {
				size := min(runs[i].Size, lack[runs[j].Owner])
				runs[i].Size -= size
				runs[j].Size += size
				lack[runs[j].Owner] -= size
			}
		}
	}
	filled, owner := make([]Run, 0, len(runs)+len(lack)), 0
	for _, run := range runs {
		if run.Owner != Nobody {
			filled = append(filled, run)
			continue
		}
		for run.Size > 0 {
			for lack[owner] == 0 {
				owner++
			}
			size := min(run.Size, lack[owner])
			filled = append(filled, Run{owner, size})
			run.Size -= size
			lack[owner] -= size
		}
	}
	return filled
}

// merge drops empty runs and joins neighbours of one owner, in place.
func merge(runs []Run) []Run {
	merged := runs[:0]
	for _, run := range runs {
		switch last := len(merged) - 1; {
		case run.Size == 0:
		case last >= 0 && merged[last].Owner == run.Owner:
			merged[last].Size += run.Size
		default:
			merged = append(merged, run)
		}
	}
	return merged
}
