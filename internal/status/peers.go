package status

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/pcc"
)

// Peers describes the PCEs that filter admits.
func (r Reader) Peers(ctx context.Context, filter Filter) ([]pcc.PeerStatus, error) {
	peers, err := read(ctx, r, func(view engine.View) []pcc.PeerStatus { return view.PCC.Status() })
	return orEmpty(slices.DeleteFunc(peers, func(peer pcc.PeerStatus) bool {
		return !filter.admitsPeer(peer.Name, peer.Address.Addr(), peer.State != pcc.PeerUp)
	})), err
}

// Neighbors describes the BGP neighbours that filter admits.
func (r Reader) Neighbors(ctx context.Context, filter Filter) ([]bgp.NeighborStatus, error) {
	neighbors, err := read(ctx, r, func(view engine.View) []bgp.NeighborStatus { return view.BGP.Status() })
	return orEmpty(slices.DeleteFunc(neighbors, func(neighbor bgp.NeighborStatus) bool {
		return !filter.admitsPeer("", neighbor.Address, !neighbor.Up || len(neighbor.Refused) > 0)
	})), err
}

func (f Filter) admitsPeer(name string, address netip.Addr, hasProblem bool) bool {
	wanted, _ := netip.ParseAddr(f.Name) // It may be a name.
	return (f.Name == "" || strings.EqualFold(f.Name, name) || wanted == address) && (hasProblem || !f.Problems)
}
