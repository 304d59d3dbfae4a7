// Package sticky does resilient hashing. It divides the flow hash's buckets among
// weighted owners, and divides them again so that as few as possible change hands.
//
// A division is a sorted list of bucket ranges rather than a table: a fresh
// one has one range for each owner, so it is both precise and small.
package sticky

import (
	"cmp"
	"slices"
)

// Buckets is the number of hash buckets. Each of 256 owners can be given one, and
// the largest owner then loses less than 0.4 of a percentage point.
const Buckets = 1 << 16

// Nobody owns the ranges of an owner that has left.
const Nobody = -1

// Range gives Size buckets, which follow those of the ranges before it, to an owner.
type Range struct {
	Owner, Size int
}

// Quotas shares out all buckets by weight, at least one to each. There are 1 to
// Buckets weights, above 0, and their sum is below 2^48.
func Quotas(weights []uint64) []int {
	var total uint64
	for _, weight := range weights {
		total += weight
	}
	quotas, order := make([]int, len(weights)), make([]int, 0, len(weights))
	left := Buckets
	for i, weight := range weights {
		quotas[i] = int(weight * Buckets / total)
		if quotas[i] == 0 {
			quotas[i] = 1
		} else {
			order = append(order, i)
		}
		left -= quotas[i]
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(weights[b]*Buckets%total, weights[a]*Buckets%total)
	})
	for i := 0; left > 0; i, left = i+1, left-1 {
		quotas[order[i%len(order)]]++
	}
	for ; left < 0; left++ {
		quotas[slices.Index(quotas, slices.Max(quotas))]--
	}
	return quotas
}

// Divide gives each owner its quota. Buckets of old, which may be empty, change
// hands only from an owner above its quota to one below, so no division moves
// fewer.
//
// Endless changes to n owners settle at fewer than n*n ranges. Past maxRanges, which
// is above three times the owners, the smallest ranges are moved as well.
func Divide(old []Range, quotas []int, maxRanges int) []Range {
	if len(old) == 0 {
		old = []Range{{Nobody, Buckets}}
	}
	ranges := rebalance(merge(slices.Clone(old)), quotas)
	if len(ranges) > maxRanges {
		ranges = rebalance(absorb(ranges, len(ranges)-maxRanges+2*len(quotas)), quotas)
	}
	return ranges
}

func rebalance(ranges []Range, quotas []int) []Range {
	lack := slices.Clone(quotas)
	for _, span := range ranges {
		if span.Owner != Nobody {
			lack[span.Owner] -= span.Size
		}
	}
	return merge(fill(merge(release(ranges, lack)), lack))
}

func smallestFirst(ranges []Range) []int {
	order := make([]int, len(ranges))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(ranges[a].Size, ranges[b].Size) })
	return order
}

// absorb gives the count smallest ranges to the owner before them.
func absorb(ranges []Range, count int) []Range {
	for _, i := range smallestFirst(ranges)[:count] {
		ranges[i].Owner = Nobody
	}
	for i := 1; i < len(ranges); i++ {
		if ranges[i].Owner == Nobody {
			ranges[i].Owner = ranges[i-1].Owner
		}
	}
	return merge(ranges)
}

// release takes the surplus from each owner. Giving up its smallest ranges first,
// and whole, is what keeps the number of ranges from growing with every change.
func release(ranges []Range, lack []int) []Range {
	order := smallestFirst(ranges)
	for _, i := range order {
		if span := &ranges[i]; span.Owner != Nobody && span.Size <= -lack[span.Owner] {
			lack[span.Owner] += span.Size
			span.Owner = Nobody
		}
	}

	// Every range that an owner with surplus still has is larger than the surplus.
	// A cut next to buckets that are changing hands anyway adds no range.
	open := func(i int) bool {
		return i >= 0 && i < len(ranges) && (ranges[i].Owner == Nobody || lack[ranges[i].Owner] > 0)
	}
	front, back := make([]int, len(ranges)), make([]int, len(ranges))
	for _, anywhere := range []bool{false, true} {
		for _, i := range order {
			owner := ranges[i].Owner
			if owner == Nobody || lack[owner] >= 0 {
				continue
			}
			switch {
			case open(i - 1):
				front[i] = -lack[owner]
				lack[owner] = 0
			case open(i+1) || anywhere:
				back[i] = -lack[owner]
				lack[owner] = 0
			}
		}
	}
	cut := make([]Range, 0, 3*len(ranges))
	for i, span := range ranges {
		cut = append(cut, Range{Nobody, front[i]}, Range{span.Owner, span.Size - front[i] - back[i]}, Range{Nobody, back[i]})
	}
	return cut
}

// fill hands out the gaps, first to their neighbors.
func fill(ranges []Range, lack []int) []Range {
	for i := range ranges {
		if ranges[i].Owner != Nobody {
			continue
		}
		for _, j := range []int{i - 1, i + 1} {
			if j >= 0 && j < len(ranges) {
				size := min(ranges[i].Size, lack[ranges[j].Owner])
				ranges[i].Size -= size
				ranges[j].Size += size
				lack[ranges[j].Owner] -= size
			}
		}
	}
	filled, owner := make([]Range, 0, len(ranges)+len(lack)), 0
	for _, span := range ranges {
		if span.Owner != Nobody {
			filled = append(filled, span)
			continue
		}
		for span.Size > 0 {
			for lack[owner] == 0 {
				owner++
			}
			size := min(span.Size, lack[owner])
			filled = append(filled, Range{owner, size})
			span.Size -= size
			lack[owner] -= size
		}
	}
	return filled
}

// merge drops empty ranges and joins neighbors of one owner, in place.
func merge(ranges []Range) []Range {
	merged := ranges[:0]
	for _, span := range ranges {
		if span.Size == 0 {
			continue
		}
		if last := len(merged) - 1; last >= 0 && merged[last].Owner == span.Owner {
			merged[last].Size += span.Size
		} else {
			merged = append(merged, span)
		}
	}
	return merged
}
