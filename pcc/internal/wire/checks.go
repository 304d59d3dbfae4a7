package wire

import (
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// checkCounts applies the advertised count to forward primaries, and the same
// number to each other role.
func checkCounts(lists []policy.List, limit int) error {
	var counts [policy.Backup + 1]int
	for i := range lists {
		counts[lists[i].Role]++
	}
	for role, count := range counts {
		if count > limit {
			return pcep.ErrMultipathUnsupported.Errorf("%d %v paths, and the limit is %d", count, policy.Role(role), limit)
		}
	}
	return nil
}

// checkLinks checks the Path IDs and all that refers to them (RFC 10066
// sections 4.2 and 4.4).
func checkLinks(lists []policy.List) error {
	type link struct{ from, to uint32 }
	roles, links := map[uint32]policy.Role{}, map[link]bool{}
	for i := range lists {
		list := &lists[i]
		if _, taken := roles[list.ID]; taken {
			return pcep.ErrConflictingPathID.Errorf("Path ID %d", list.ID)
		}
		if list.ID != 0 {
			roles[list.ID] = list.Role
		}
		for _, opposite := range list.Opposites {
			links[link{list.ID, opposite.ID}] = true
		}
	}
	for i := range lists {
		list := &lists[i]
		for _, opposite := range list.Opposites {
			switch role, exists := roles[opposite.ID]; {
			case !exists:
				return pcep.ErrInvalidOppositePath.Errorf("path %d names %d as its opposite, and no path has that ID", list.ID, opposite.ID)
			case (role == policy.Reverse) == (list.Role == policy.Reverse):
				return pcep.ErrInvalidOppositePath.Errorf("paths %d and %d run in the same direction", list.ID, opposite.ID)
			case !links[link{opposite.ID, list.ID}]:
				return pcep.ErrInvalidOppositePath.Errorf("path %d names %d as its opposite, but not the other way round", list.ID, opposite.ID)
			}
		}
		for _, id := range list.Backups {
			if roles[id] != policy.Backup {
				return pcep.ErrUnsupportedBackup.Errorf("path %d names %d as its backup, and no pure backup has that ID", list.ID, id)
			}
		}
	}
	return nil
}

// checkComposite applies what of RFC 9256 section 2.2 one LSP can show. The RIB
// judges the constituents, whenever they arrive.
func checkComposite(lists []policy.List, ownColor uint32) error {
	path := policy.CandidatePath{Lists: lists}
	colors := map[uint32]bool{}
	for i := range path.Lists {
		switch list := &path.Lists[i]; {
		case (list.Color != 0) != path.IsComposite():
			return pcep.ErrNonEmptyPath.Errorf("the LSP mixes constituent colors and segment lists")
		case list.Color == 0:
			continue
		case len(list.Segments) > 0:
			return pcep.ErrNonEmptyPath.Errorf("the path of color %d has segments", list.Color)
		case list.Color == ownColor:
			return pcep.ErrInvalidColor.Errorf("constituent color %d is the policy's own", list.Color)
		case colors[list.Color]:
			return pcep.ErrInvalidColor.Errorf("constituent color %d appears twice", list.Color)
		default:
			colors[list.Color] = true
		}
	}
	return nil
}
