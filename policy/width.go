package policy

import "slices"

// Width is the most lists that a policy can come to forward on, composites
// flattened. A list that is down or drained counts, as it may return at any time.
type Width struct {
	Policy Key
	Lists  int
}

// TooWideAfter lists, in order, the policies that an edit and new options would
// take past [Limits.Members], or further past it. It changes nothing.
func (r *RIB) TooWideAfter(edit Edit, options Options) (tooWide []Width) {
	limit := options.Limits.WithDefaults().Members
	lowered := limit < r.options.Limits.Members
	before, after := r.foresee(Edit{}, r.options), r.foresee(edit, options)
	check := func(key Key) {
		lists := after.width(key)
		// A peer may send a path that is too wide. That must not block every reload.
		if lists > limit && (lowered || lists > before.width(key)) {
			tooWide = append(tooWide, Width{key, lists})
		}
	}
	for key := range r.policies {
		check(key)
	}
	for key := range after.put {
		if r.policies[key] == nil {
			check(key)
		}
	}
	slices.SortFunc(tooWide, func(a, b Width) int { return a.Policy.Compare(b.Policy) })
	return tooWide
}

// forecast is the RIB's paths as an edit would leave them.
type forecast struct {
	rib            *RIB
	promoteBackups bool
	put            map[Key][]*CandidatePath
	// replaced and deleted are the paths that the edit names.
	replaced, deleted map[Ref]bool
}

func (r *RIB) foresee(edit Edit, options Options) *forecast {
	f := &forecast{
		rib: r, promoteBackups: options.PromoteBackups,
		put: map[Key][]*CandidatePath{}, replaced: map[Ref]bool{}, deleted: map[Ref]bool{},
	}
	for _, candidate := range edit.Put {
		f.put[candidate.Policy] = append(f.put[candidate.Policy], candidate)
		f.replaced[candidate.Ref] = true
	}
	for _, ref := range edit.Delete {
		f.deleted[ref] = true
	}
	return f
}

// versions has both of an overridden path, since its own may come back.
func (f *forecast) versions(key Key) []*CandidatePath {
	versions := slices.Clone(f.put[key])
	e := f.rib.policies[key]
	if e == nil {
		return versions
	}
	for _, p := range e.paths {
		if f.deleted[p.base.Ref] {
			continue
		}
		if !f.replaced[p.base.Ref] {
			versions = append(versions, p.base)
		}
		if p.current != p.base {
			versions = append(versions, p.current)
		}
	}
	return versions
}

func (f *forecast) width(key Key) (most int) {
	for _, candidate := range f.versions(key) {
		if candidate.IsComposite() {
			most = max(most, f.compositeWidth(candidate))
		} else {
			most = max(most, f.explicitWidth(candidate.Lists))
		}
	}
	return most
}

func (f *forecast) compositeWidth(candidate *CandidatePath) (sum int) {
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		constituent := Key{list.Color, candidate.Policy.Endpoint}
		if list.Weight != 0 && !slices.ContainsFunc(f.versions(constituent), (*CandidatePath).IsComposite) {
			sum += f.width(constituent)
		}
	}
	return sum
}

// explicitWidth is an upper bound where backups are promoted: each forward list
// gives way to all of its own, and none is promoted until a forward list is down.
func (f *forecast) explicitWidth(lists []List) int {
	var forward, backups, promoted int
	for i := range lists {
		switch list := &lists[i]; {
		case list.Weight != 0 && list.Role == Forward:
			forward++
		case list.Weight != 0 && list.Role == Backup:
			backups++
		}
	}
	if !f.promoteBackups || backups == 0 {
		return forward
	}
	for i := range lists {
		list := &lists[i]
		if list.Weight == 0 || list.Role != Forward {
			continue
		}
		if list.HasBackups {
			promoted += max(1, len(list.Backups))
		} else {
			promoted += backups
		}
	}
	return min(promoted, forward+backups-1)
}
