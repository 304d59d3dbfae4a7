package status

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// describe runs off the loop, and reads the counters.
func (s *snapshot) describe() Policy {
	state := &s.state
	counters := s.dataplane.Counters(state.Key)
	described := Policy{
		Key: Key(state.Key), Up: state.Up, Why: why(state.Cause), Dropping: state.Forwarding.Drop,
		BindingSIDs: orEmpty(state.Forwarding.BindingSIDs), Steered: s.steered, DryRun: s.settings.Encap == dataplane.EncapNone,
	}
	perFlow := slices.ContainsFunc(state.Forwarding.Members, func(m policy.Member) bool { return m.Class != 0 })
	for class, count := range counters.Classes {
		described.add(Count(count))
		if perFlow && count.Packets > 0 {
			described.Classes = append(described.Classes, Class{uint8(class), Count(count)})
		}
	}
	for i := range state.Paths {
		path := &state.Paths[i]
		if path.Active || described.Name == "" {
			described.Name = cmp.Or(path.Path.PolicyName, described.Name)
		}
		described.CandidatePaths = append(described.CandidatePaths, s.describePath(path, counters))
		described.CandidatePaths[i].LSP = s.lsps[i]
	}
	mayBeKernel := s.settings.Encap == dataplane.EncapKernel || s.settings.Encap == dataplane.EncapAuto
	described.Uncounted = state.Up && described.Packets == 0 && mayBeKernel && len(s.settings.Interfaces) == 0
	described.Measure(nil)
	return described
}

func (s *snapshot) describePath(state *policy.PathState, counters dataplane.Counters) Path {
	candidate := state.Path
	path := Path{
		Name: candidate.Name, ID: candidate.PathID(), Origin: candidate.Origin.String(), Source: candidate.Source,
		Preference: candidate.Preference, Valid: state.Valid, Active: state.Active, Why: why(state.Cause),
		Overridden: candidate != state.Base, Dynamic: state.Base.Dynamic != nil, DropUponInvalid: candidate.DropUponInvalid,
		BindingError: state.BindingFault, SegmentLists: make([]List, len(candidate.Lists)),
	}
	for _, sid := range state.Bindings {
		if sid.IsValid() {
			path.BindingSIDs = append(path.BindingSIDs, sid)
		}
	}
	for i := range candidate.Lists {
		list := s.describeList(&candidate.Lists[i], &state.Lists[i], counters)
		if list.Color != 0 && list.IsActive() {
			s.addMembers(&list, counters)
		}
		path.SegmentLists[i] = list
	}
	linkBackups(candidate.Lists, path.SegmentLists)
	return path
}

func (s *snapshot) describeList(source *policy.List, state *policy.ListState, counters dataplane.Counters) List {
	list := List{
		ID: source.ID, Key: fmt.Sprintf("%016x", uint64(state.Key)), Weight: state.Weight, Role: source.Role.String(),
		State: state.Status.String(), Why: why(state.Cause), Segments: orEmpty(source.Segments), Share: state.Share,
		Color: source.Color,
	}
	if state.Start.Consumed > 0 {
		list.Pushed = state.Start.Pushed(source.Segments)
		list.Via = state.Start.Via
	}
	if source.Color != 0 && source.HasClass {
		list.Class = new(source.Class)
	}
	for _, opposite := range source.Opposites {
		list.Opposites = append(list.Opposites, Opposite(opposite))
	}
	if member, installed := counters.Members[state.Key]; installed {
		list.Count, list.InstalledShare = Count(member.Count), new(member.Share)
	}
	if s.prober != nil {
		if stats, probed := s.prober.Stats(state.Key); probed {
			list.Liveness = &stats
		}
	}
	return list
}

// addMembers gives a constituent the lists that the composite borrows from it,
// and their sums. The composite counts them apart from the constituent's own traffic.
func (s *snapshot) addMembers(constituent *List, counters dataplane.Counters) {
	weights, total := map[policy.ListKey]uint64{}, uint64(0)
	for _, member := range s.state.Forwarding.Members {
		if member.Class == constituent.ForwardingClass() {
			weights[member.Key] = member.Weight
			total += member.Weight
		}
	}
	var installed float64
	for _, path := range s.constituents[constituent.Color].Paths {
		for i := range path.Lists {
			weight, borrowed := weights[path.Lists[i].Key]
			if !borrowed {
				continue
			}
			member := s.describeList(&path.Path.Lists[i], &path.Lists[i], counters)
			member.Share, member.Opposites = float64(weight)/float64(total), nil
			constituent.add(member.Count)
			if member.InstalledShare != nil {
				installed += *member.InstalledShare
				constituent.InstalledShare = &installed
			}
			constituent.Members = append(constituent.Members, member)
		}
	}
}

func linkBackups(sources []policy.List, lists []List) {
	for b := range sources {
		if sources[b].Role != policy.Backup {
			continue
		}
		for p := range sources {
			primary := &sources[p]
			if primary.Role == policy.Forward && (!primary.HasBackups || slices.Contains(primary.Backups, sources[b].ID)) {
				lists[p].Backups = append(lists[p].Backups, sources[b].ID)
				lists[b].Protects = append(lists[b].Protects, primary.ID)
			}
		}
	}
}
