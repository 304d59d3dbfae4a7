package config

import (
	"slices"

	"github.com/pccd/pccd/policy"
)

// These bound the checks between a path's lists.
const (
	maxListsPerPath = 1024
	maxLinksPerPath = 4096
)

// link is one list's mention of another, checked once all are read.
type link struct {
	at       value
	from     int
	to       uint32
	isBackup bool
}

func (l link) repeats(other link) bool {
	return l.from == other.from && l.to == other.to && l.isBackup == other.isBackup
}

func (l *loader) segmentLists(v value, key policy.Key) []policy.List {
	if v.count() > maxListsPerPath {
		v.fail("has more than %d segment lists", maxListsPerPath)
		return nil
	}
	problems := len(l.report.problems)
	lists := make([]policy.List, 0, v.count())
	var links []link
	for s := range v.sections() {
		list := policy.List{
			ID:     listID(s, lists),
			Weight: s.get("weight").uint32(0, policy.DefaultWeight),
			Role:   policy.Role(position(s.get("role"), 0, "forward", "reverse", "backup")),
		}
		list.Segments, list.Verify = l.segments(s.need("segments"))
		for item := range s.get("opposites").items() {
			opposite := opposite(item)
			list.Opposites = append(list.Opposites, opposite)
			links = append(links, link{at: item, from: len(lists), to: opposite.ID})
		}
		backups := s.get("backups")
		list.HasBackups = backups.present()
		for item := range backups.items() {
			id := item.uint32(1, 0)
			list.Backups = append(list.Backups, id)
			links = append(links, link{at: item, from: len(lists), to: id, isBackup: true})
		}
		lists = append(lists, list)
	}
	if len(links) > maxLinksPerPath {
		v.fail("names more than %d opposites and backups", maxLinksPerPath)
	}
	// A list that could not be read would make sound links look wrong.
	if len(l.report.problems) == problems && len(lists) > 0 {
		l.checkRoles(v, key, lists)
		joinLists(lists, links)
	}
	return lists
}

func listID(s *section, earlier []policy.List) uint32 {
	v := s.get("id")
	id := v.uint32(1, 0)
	if id != 0 && indexOfID(earlier, id) >= 0 {
		v.fail("another list of this candidate path has id %d", id)
	}
	return id
}

func indexOfID(lists []policy.List, id uint32) int {
	for i := range lists {
		if lists[i].ID == id {
			return i
		}
	}
	return -1
}

// opposite reads an ID, plain or as {id, same_nodes, same_links}.
func opposite(v value) policy.Opposite {
	if !v.isMapping() {
		return policy.Opposite{ID: v.uint32(1, 0)}
	}
	s := v.section()
	defer s.close()
	return policy.Opposite{
		ID:        s.need("id").uint32(1, 0),
		SameNodes: s.get("same_nodes").boolean(false),
		SameLinks: s.get("same_links").boolean(false),
	}
}

func (l *loader) checkRoles(v value, key policy.Key, lists []policy.List) {
	forward := 0
	for i := range lists {
		if lists[i].Role == policy.Forward {
			forward++
		}
	}
	if limit := l.config.RIB.Limits.WithDefaults().Members; forward > limit && isComplete(key) {
		v.fail("the policy of %s has %d forward lists here, and limits.lists_per_policy is %d", key, forward, limit)
	}
	if forward == 0 {
		v.fail("needs a list whose role is forward")
	}
}

// joinLists checks the links, and makes each opposite mutual as RFC 10066
// requires, so that a file need name it on one side only.
func joinLists(lists []policy.List, links []link) {
	for i, link := range links {
		from, target := &lists[link.from], indexOfID(lists, link.to)
		if target < 0 {
			link.at.fail("no list of this candidate path has id %d", link.to)
			continue
		}
		to := &lists[target]
		switch {
		case slices.ContainsFunc(links[:i], link.repeats):
			link.at.fail("list %d is named twice", link.to)
		case link.isBackup:
			if from == to || from.Role == policy.Reverse || to.Role == policy.Reverse {
				link.at.fail("list %d cannot be a backup here: neither list may be reverse, and they must differ", link.to)
			}
		case (from.Role == policy.Reverse) == (to.Role == policy.Reverse):
			link.at.fail("list %d runs in the same direction; exactly one of two opposites has role reverse", link.to)
		case from.ID == 0:
			link.at.fail("a list with opposites needs an id")
		case !slices.ContainsFunc(to.Opposites, func(o policy.Opposite) bool { return o.ID == from.ID }):
			back := from.Opposites[slices.IndexFunc(from.Opposites, func(o policy.Opposite) bool { return o.ID == to.ID })]
			back.ID = from.ID
			to.Opposites = append(to.Opposites, back)
		}
	}
}

// constituents reads the policies of a composite or per-flow path (RFC 9256
// sections 2.2 and 8.6).
func (l *loader) constituents(v value, parent policy.Key) (lists []policy.List) {
	if v.count() > maxListsPerPath {
		v.fail("has more than %d constituents", maxListsPerPath)
		return nil
	}
	colors := firstLines[uint32]{}
	for s := range v.sections() {
		color, class := s.need("color"), s.get("class")
		list := policy.List{
			ID:       listID(s, lists),
			Color:    color.uint32(1, 0),
			Weight:   s.get("weight").uint32(0, policy.DefaultWeight),
			Class:    number[uint8](class, 0, policy.Classes-1, 0),
			HasClass: class.present(),
		}
		if list.Color != 0 && list.Color == parent.Color {
			color.fail("a policy cannot be its own constituent")
		} else if list.Color != 0 {
			colors.claim(list.Color, color, "constituent")
		}
		if len(lists) > 0 && list.HasClass != lists[0].HasClass {
			s.fail("either every constituent has a class or none has")
		}
		lists = append(lists, list)
	}
	return lists
}

func (l *loader) listSettings(v value) {
	seen := firstLines[policy.ListSelector]{}
	for s := range v.sections() {
		selector := policy.ListSelector{
			Policy: policyKey(s), Path: s.need("candidate_path").pathName(), ID: s.need("id").uint32(1, 0),
		}
		setting := policy.ListSetting{
			Drained: s.get("drain").boolean(false),
			Weight:  s.get("weight").uint32(1, 0),
			NoProbe: !s.get("probe").boolean(true),
		}
		setting.ReverseSegments, _ = l.segments(s.get("reverse_segments"))
		if !isComplete(selector.Policy) || selector.ID == 0 {
			continue
		}
		seen.claim(selector, s.value, "list")
		if l.config.ListSettings == nil {
			l.config.ListSettings = map[policy.ListSelector]policy.ListSetting{}
		}
		l.config.ListSettings[selector] = setting
	}
}
