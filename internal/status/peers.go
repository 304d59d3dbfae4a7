package status

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// Peers describes the PCEs that filter admits.
func (r Reader) Peers(ctx context.Context, filter Filter) ([]pcc.PeerStatus, error) {
	peers, err := read(ctx, r, func(view headend.View) []pcc.PeerStatus { return view.PCC.Status() })
	return orEmpty(slices.DeleteFunc(peers, func(peer pcc.PeerStatus) bool {
		return !filter.admitsPeer(peer.Name, peer.Address.Addr(), peer.State != pcc.PeerUp)
	})), err
}

// Neighbors describes the BGP neighbours that filter admits.
func (r Reader) Neighbors(ctx context.Context, filter Filter) ([]bgp.NeighborStatus, error) {
	neighbors, err := read(ctx, r, func(view headend.View) []bgp.NeighborStatus { return view.BGP.Status() })
	return orEmpty(slices.DeleteFunc(neighbors, func(neighbor bgp.NeighborStatus) bool {
		return !filter.admitsPeer("", neighbor.Address, !neighbor.Up || len(neighbor.Refused) > 0)
	})), err
}

// peerProblems says why a peer may have failed to deliver a policy.
func (r Reader) peerProblems(ctx context.Context, missing Key) ([]string, error) {
	return read(ctx, r, func(view headend.View) (problems []string) {
		for _, peer := range view.PCC.Status() {
			if peer.State != pcc.PeerUp {
				problems = append(problems, fmt.Sprintf("PCE %s is not up: %s", peer.Name, cmp.Or(peer.Reason, string(peer.State))))
			} else if len(peer.Errors) > 0 && peer.Errors[len(peer.Errors)-1].Time.After(peer.Since) {
				problems = append(problems, fmt.Sprintf("PCE %s, latest error: %s", peer.Name, peer.Errors[len(peer.Errors)-1].Reason))
			}
		}
		for _, neighbor := range view.BGP.Status() {
			if !neighbor.Up {
				problems = append(problems, fmt.Sprintf("BGP neighbor %s is not up: %s", neighbor.Address, cmp.Or(neighbor.LastError, neighbor.State)))
			}
			for _, refusal := range neighbor.Refused {
				if strings.HasPrefix(refusal.Route, policy.Key(missing).String()+" ") {
					problems = append(problems, fmt.Sprintf("BGP neighbor %s sent %s, %s: %s", neighbor.Address, refusal.Route, refusal.Action, refusal.Reason))
				}
			}
		}
		return problems
	})
}

func (f Filter) admitsPeer(name string, address netip.Addr, hasProblem bool) bool {
	wanted, _ := netip.ParseAddr(f.Name) // It may be a name.
	return (f.Name == "" || strings.EqualFold(f.Name, name) || wanted == address) && (hasProblem || !f.Problems)
}
