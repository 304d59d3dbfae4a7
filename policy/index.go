package policy

// users counts, per policy, the lists that depend on one thing.
type users map[Key]int

func (u users) add(key Key, delta int) {
	if u[key] += delta; u[key] == 0 {
		delete(u, key)
	}
}

// firstSID is a segment that the network tracks for the RIB.
type firstSID struct {
	unreachable error
	users       users
}

// index records (+1) or forgets (-1) what a path depends on, so that a change
// reaches only the policies that it concerns.
func (r *RIB) index(candidate *CandidatePath, delta int) {
	r.used.Lists += delta * len(candidate.Lists)
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		switch {
		case list.Color != 0:
			r.indexConstituent(Key{list.Color, candidate.Policy.Endpoint}, candidate.Policy, delta)
		case list.Role != Reverse && shapeFault(list) == "":
			r.indexSegment(list.Segments[0], candidate.Policy, delta)
			for _, segment := range list.Verify {
				r.indexSegment(segment, candidate.Policy, delta)
			}
		}
	}
}

func (r *RIB) indexConstituent(constituent, parent Key, delta int) {
	if r.parents[constituent] == nil {
		r.parents[constituent] = users{}
	}
	r.parents[constituent].add(parent, delta)
	if len(r.parents[constituent]) == 0 {
		delete(r.parents, constituent)
	}
}

func (r *RIB) indexSegment(segment Segment, user Key, delta int) {
	tracked := r.firstSIDs[segment]
	if tracked == nil {
		tracked = &firstSID{unreachable: r.network.Track(segment), users: users{}}
		r.firstSIDs[segment] = tracked
	}
	tracked.users.add(user, delta)
	if len(tracked.users) == 0 {
		r.pending.unused = append(r.pending.unused, segment)
	}
}

// untrackUnused runs once the dataplane has dropped the lists that used them.
func (r *RIB) untrackUnused(segments []Segment) {
	for _, segment := range segments {
		if tracked := r.firstSIDs[segment]; tracked != nil && len(tracked.users) == 0 {
			delete(r.firstSIDs, segment)
			r.network.Untrack(segment)
		}
	}
}
