package policy

import (
	"cmp"
	"math"
	"slices"

	"github.com/pccd/pccd/internal/reason"
)

// fullWeight is what a class's weights add up to when they come from shares.
// It keeps the ratio of any two 32-bit weights and stays below 2^48.
const fullWeight = 1 << 46

// listLoads gives each list the weight that it would carry, 0 for none. A
// promoted backup takes over the weight of the list that it protects, so that
// the healthy lists keep their share. A drained list has none to hand over.
func (r *RIB) listLoads(candidate *CandidatePath, states []ListState) []float64 {
	lists := candidate.Lists
	loads := make([]float64, len(lists))
	for i := range lists {
		if lists[i].Role != Forward {
			continue
		}
		switch {
		case states[i].Status == ListStandby:
			loads[i] = float64(states[i].Weight)
		case states[i].Status == ListDown && r.options.PromoteBackups && !r.setting(candidate, lists[i].ID).Drained:
			backups, total := usableBackups(&lists[i], lists, states)
			for _, backup := range backups {
				loads[backup] += float64(states[i].Weight) * float64(states[backup].Weight) / total
			}
		}
	}
	return loads
}

func usableBackups(primary *List, lists []List, states []ListState) (indexes []int, totalWeight float64) {
	for i := range lists {
		protects := !primary.HasBackups || slices.Contains(primary.Backups, lists[i].ID)
		if lists[i].Role == Backup && protects && states[i].Status == ListStandby {
			indexes = append(indexes, i)
			totalWeight += float64(states[i].Weight)
		}
	}
	return indexes, totalWeight
}

func (l *List) class() uint8 {
	if l.Color != 0 && l.HasClass {
		return l.Class
	}
	return 0
}

// activate marks the loaded lists of the winning path and flattens them
// (RFC 9256 section 2.11).
func (r *RIB) activate(e *entry, p *path, loads []float64) []Member {
	lists := p.current.Lists
	var totals [Classes]float64
	promoted := false
	for i, load := range loads {
		totals[lists[i].class()] += load
		promoted = promoted || load > 0 && lists[i].Role == Backup
	}
	members := make([]Member, 0, len(lists))
	for i, load := range loads {
		if load == 0 {
			continue
		}
		list, state := &lists[i], &p.state.Lists[i]
		state.set(ListActive, reason.Reason{})
		state.Share = load / totals[list.class()]
		if list.Color != 0 {
			members = r.appendConstituent(members, e, list, state.Share)
			continue
		}
		weight := uint64(state.Weight)
		if promoted {
			weight = weightOf(state.Share)
		}
		members = append(members, Member{
			Key: state.Key, Weight: weight, Segments: state.Start.Pushed(list.Segments), Via: state.Start.Via, ENLP: p.current.ENLP,
		})
	}
	slices.SortStableFunc(members, func(a, b Member) int { return cmp.Compare(a.Class, b.Class) })
	return members
}

// appendConstituent splits a constituent's share by its own lists' weights.
func (r *RIB) appendConstituent(members []Member, parent *entry, list *List, share float64) []Member {
	first, total := len(members), 0.0
	for _, member := range r.policies[Key{list.Color, parent.key.Endpoint}].forwarding.Members {
		if parent.failed[member.Key].IsZero() {
			members = append(members, member)
			total += float64(member.Weight)
		}
	}
	for i := first; i < len(members); i++ {
		members[i].Class = list.class()
		members[i].Weight = weightOf(share * float64(members[i].Weight) / total)
	}
	return members
}

func weightOf(share float64) uint64 {
	return max(1, uint64(math.Round(share*fullWeight)))
}
