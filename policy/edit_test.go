package policy_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// Paths and prefixes are few, so that the file's edits meet those of peers.
func TestUsageAfterForeseesApply(t *testing.T) {
	random := rand.New(rand.NewPCG(11, 1))
	rib := policy.New(dataplane.None(), policy.Options{})
	path := func(color uint32, origin policy.Origin) *policy.CandidatePath {
		return &policy.CandidatePath{Ref: policy.Ref{Policy: key(color), Origin: origin}, Lists: make([]policy.List, random.IntN(4))}
	}
	request := func(n uint32, origin policy.Origin) policy.Steering {
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n)}), 16)
		return policy.Steering{Destination: policy.Destination{Prefix: prefix}, Origin: origin}
	}
	for step := range 2000 {
		var edit policy.Edit
		origin := []policy.Origin{policy.OriginConfig, policy.OriginBGP}[random.IntN(2)]
		for n := uint32(1); n <= 4; n++ {
			switch random.IntN(6) {
			case 0:
				edit.Put = append(edit.Put, path(n, origin))
			case 1:
				edit.Delete = append(edit.Delete, path(n, origin).Ref)
			case 2:
				edit.Steer = append(edit.Steer, request(n, origin))
			case 3:
				edit.Unsteer = append(edit.Unsteer, request(n, origin))
			case 4:
				if err := rib.Override(path(n, origin)); err != nil && !errors.Is(err, policy.ErrUnknownPath) {
					t.Fatal(err)
				}
			}
		}
		before := rib.Usage()
		foreseen, err := rib.UsageAfter(edit)
		if err != nil || rib.Usage() != before {
			t.Fatalf("step %d: %v, and usage went from %+v to %+v", step, err, before, rib.Usage())
		}
		rib.Apply(edit)
		if rib.Usage() != foreseen {
			t.Fatalf("step %d: foresaw %+v, got %+v", step, foreseen, rib.Usage())
		}
		if step%3 == 0 {
			rib.Evaluate()
			rib.Publish()
		}
	}
}

func TestEditOfTooManyPathsIsForeseen(t *testing.T) {
	var edit policy.Edit
	for n := range uint32(policy.MaxPathsPerPolicy + 1) {
		edit.Put = append(edit.Put, &policy.CandidatePath{Ref: policy.Ref{Policy: key(1), Discriminator: n}})
	}
	if _, err := policy.New(dataplane.None(), policy.Options{}).UsageAfter(edit); !errors.Is(err, policy.ErrLimit) {
		t.Errorf("got %v", err)
	}
}
