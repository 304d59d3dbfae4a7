package status

import (
	"context"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// shownPrefixes is how many of its steered prefixes a policy names.
const shownPrefixes = 8

// Filter narrows policies, steering or peers. Every field that is set must match.
type Filter struct {
	Color    *uint32
	Endpoint netip.Addr
	Origin   string
	// Name is part of a policy's, path's or LSP's name, in any letter case,
	// or a peer's whole name or address.
	Name string
	// Prefix overlaps a steered prefix.
	Prefix netip.Prefix
	// Problems keeps what is down, has a part that is down, or is not steered.
	Problems bool
}

func (f Filter) admitsKey(key policy.Key) bool {
	return (f.Color == nil || *f.Color == key.Color) && (!f.Endpoint.IsValid() || f.Endpoint == key.Endpoint)
}

func (f Filter) admits(p *Policy) bool {
	named := func(name string) bool { return strings.Contains(strings.ToLower(name), strings.ToLower(f.Name)) }
	return (!f.Problems || p.hasProblem()) && slices.ContainsFunc(p.CandidatePaths, func(path Path) bool {
		return (f.Origin == "" || f.Origin == path.Origin) &&
			(named(p.Name) || named(path.Name) || path.LSP != nil && named(path.LSP.Name))
	})
}

func (p *Policy) hasProblem() bool {
	isDown := func(list List) bool { return list.State == policy.ListDown.String() }
	return !p.Up || slices.ContainsFunc(p.Steered.Prefixes, func(route Route) bool { return route.Error != "" }) ||
		slices.ContainsFunc(p.CandidatePaths, func(path Path) bool {
			return !path.Valid || path.BindingError != "" || path.LSP != nil && path.LSP.Problem != "" ||
				slices.ContainsFunc(path.SegmentLists, isDown)
		})
}

// Policies calls each, off the loop and in order, with the policies that
// filter admits.
func (r Reader) Policies(ctx context.Context, filter Filter, each func(Policy) error) error {
	keys, err := r.keys(ctx, filter)
	if err != nil {
		return err
	}
	for len(keys) > 0 {
		chunk, err := read(ctx, r, func(view headend.View) (chunk []snapshot) {
			for work := 0; work < copyChunk && len(keys) > 0; keys = keys[1:] {
				taken, found := takeSnapshot(view, keys[0])
				work += 1 + taken.work
				if found {
					chunk = append(chunk, taken)
				}
			}
			return chunk
		})
		if err != nil {
			return err
		}
		for i := range chunk {
			if described := chunk[i].describe(); filter.admits(&described) {
				if err := each(described); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (r Reader) keys(ctx context.Context, filter Filter) (keys []policy.Key, err error) {
	if filter.Color != nil && filter.Endpoint.IsValid() {
		return []policy.Key{{Color: *filter.Color, Endpoint: filter.Endpoint}}, nil
	}
	all := func(view headend.View) iter.Seq[policy.Key] { return view.RIB.Policies() }
	keys, err = scan(ctx, r, all, func(_ headend.View, key policy.Key) (policy.Key, bool) { return key, filter.admitsKey(key) })
	slices.SortFunc(keys, policy.Key.Compare)
	// A policy that went and came back during the scan may be there twice.
	return slices.Compact(keys), err
}

// snapshot is what must be read on the loop to describe one policy.
type snapshot struct {
	state policy.State
	// lsps run parallel to state.Paths.
	lsps []*pcc.LSPStatus
	// constituents are those of the active path, by colour.
	constituents map[uint32]policy.State
	steered      Steered
	settings     *dataplane.Config
	// work is roughly how many things were copied.
	work int

	// Only the methods that are safe off the loop are called.
	dataplane dataplane.Dataplane
	prober    *liveness.Prober
}

func takeSnapshot(view headend.View, key policy.Key) (snapshot, bool) {
	state, found := view.RIB.Policy(key)
	if !found {
		return snapshot{}, false
	}
	s := snapshot{
		state: state, lsps: make([]*pcc.LSPStatus, len(state.Paths)), steered: steeredInto(view, key),
		settings: &view.Config.Dataplane, dataplane: view.Dataplane, prober: view.Prober,
	}
	for i, path := range state.Paths {
		if lsp, found := view.PCC.LSP(path.Path.Ref); found {
			s.lsps[i] = &lsp
		}
		if path.Active && path.Path.IsComposite() {
			s.constituents = map[uint32]policy.State{}
			for _, list := range path.Path.Lists {
				s.constituents[list.Color], _ = view.RIB.Policy(policy.Key{Color: list.Color, Endpoint: key.Endpoint})
			}
		}
	}
	s.work = len(state.Paths) + len(s.constituents) + len(s.steered.Prefixes)
	return s, true
}

func steeredInto(view headend.View, key policy.Key) Steered {
	steered := Steered{Count: view.RIB.SteeredCount(key), Prefixes: []Route{}}
	for destination := range view.RIB.SteeredInto(key) {
		steered.Prefixes = append(steered.Prefixes, installedRoute(view, destination))
		if len(steered.Prefixes) == min(shownPrefixes, steered.Count) {
			break
		}
	}
	slices.SortFunc(steered.Prefixes, Route.compare)
	for _, parent := range view.RIB.Parents(key) {
		steered.Composites = append(steered.Composites, parent.Color)
	}
	slices.Sort(steered.Composites)
	return steered
}
