package policy

// index records (+1) or forgets (-1) what a path depends on, so that a change
// reaches only the policies that it concerns.
func (r *RIB) index(candidate *CandidatePath, delta int) {
	r.used.Lists += delta * len(candidate.Lists)
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		switch {
		case list.Color != 0:
			r.parents.add(Key{list.Color, candidate.Policy.Endpoint}, candidate.Policy, delta)
		case list.Role != Reverse && shapeFault(list).IsZero():
			user := r.policies[candidate.Policy]
			r.indexSegment(list.Segments[0], user, delta)
			for _, segment := range list.Verify {
				r.indexSegment(segment, user, delta)
			}
		}
	}
}

func (r *RIB) indexSegment(segment Segment, user *entry, delta int) {
	if _, tracked := r.tracked[segment]; !tracked {
		r.tracked[segment] = r.answerFor(segment, r.network.Track(segment))
	}
	r.segmentUsers.add(segment, user, delta)
	if r.segmentUsers.size(segment) == 0 {
		r.pending.unused = append(r.pending.unused, segment)
	}
}

// untrackUnused runs once the dataplane has dropped the lists that used them.
func (r *RIB) untrackUnused(segments []Segment) {
	for _, segment := range segments {
		if _, tracked := r.tracked[segment]; tracked && r.segmentUsers.size(segment) == 0 {
			delete(r.tracked, segment)
			r.network.Untrack(segment)
		}
	}
}
