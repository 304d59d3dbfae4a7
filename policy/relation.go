package policy

import "iter"

// relation maps each key to a multiset. Most keys have one member, which is
// kept inline: a map for each would be most of the RIB's memory.
type relation[K, M comparable] map[K]multiset[M]

type multiset[M comparable] struct {
	first M
	// count is first's, and 0 leaves that place free.
	count int
	rest  map[M]int
}

func (r relation[K, M]) add(key K, member M, delta int) {
	set := r[key]
	switch _, inRest := set.rest[member]; {
	case !inRest && (set.count == 0 || set.first == member):
		set.first, set.count = member, set.count+delta
	case set.rest == nil:
		set.rest = map[M]int{member: delta}
	default:
		set.rest[member] += delta
		if set.rest[member] == 0 {
			delete(set.rest, member)
		}
	}
	if set.count == 0 && len(set.rest) == 0 {
		delete(r, key)
		return
	}
	r[key] = set
}

// size counts a key's distinct members.
func (r relation[K, M]) size(key K) int {
	set := r[key]
	return min(set.count, 1) + len(set.rest)
}

func (r relation[K, M]) members(key K) iter.Seq[M] {
	return func(yield func(M) bool) {
		set := r[key]
		if set.count > 0 && !yield(set.first) {
			return
		}
		for member := range set.rest {
			if !yield(member) {
				return
			}
		}
	}
}
