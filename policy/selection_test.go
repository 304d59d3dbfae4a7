package policy_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

// RFC 9256 section 2.9. In each case the loser is better on every later rule.
func TestSelectionOrder(t *testing.T) {
	path := func(preference uint32, origin policy.Origin, asn uint32, address string, discriminator uint32) policy.CandidatePath {
		ref := policy.Ref{Policy: key(1), Origin: origin, ASN: asn, Address: netip.MustParseAddr(address), Discriminator: discriminator}
		return policy.CandidatePath{Ref: ref, Preference: preference, Lists: []policy.List{via(20, 1)}}
	}
	for _, c := range []struct {
		rule          string
		winner, loser policy.CandidatePath
	}{
		{"higher preference", path(200, 10, 2, "192.0.2.2", 1), path(100, 30, 1, "192.0.2.1", 2)},
		{"higher protocol-origin", path(100, 30, 2, "192.0.2.2", 1), path(100, 20, 1, "192.0.2.1", 2)},
		{"higher protocol-origin", path(100, 20, 2, "192.0.2.2", 1), path(100, 10, 1, "192.0.2.1", 2)},
		{"lower originator", path(100, 10, 1, "192.0.2.2", 1), path(100, 10, 2, "192.0.2.1", 2)},
		{"lower originator", path(100, 10, 1, "192.0.2.1", 1), path(100, 10, 1, "192.0.2.2", 2)},
		{"lower originator", path(100, 10, 1, "255.0.0.1", 1), path(100, 10, 1, "::1:0:0", 2)},
		{"higher discriminator", path(100, 10, 1, "192.0.2.1", 2), path(100, 10, 1, "192.0.2.1", 1)},
	} {
		for _, order := range [][]*policy.CandidatePath{{&c.winner, &c.loser}, {&c.loser, &c.winner}} {
			b := newBench(t, policy.Options{})
			b.put(order[0])
			b.put(order[1])
			if loser := b.state(&c.loser); !b.state(&c.winner).Active || loser.Active || !loser.Valid {
				t.Errorf("%s: the wrong path is active", c.rule)
			}
			wantText(t, b.state(&c.loser).Reason, c.rule)
		}
	}
}

func TestPreferInstalled(t *testing.T) {
	first, rival, better := candidate(1, 100, via(20, 1)), candidate(1, 100, via(21, 1)), candidate(1, 200, via(22, 1))
	rival.Discriminator++
	b := newBench(t, policy.Options{PreferInstalled: true})
	b.put(first)
	b.put(rival)
	b.wantSplit(1, map[uint32]float64{20: 100})
	wantText(t, b.state(rival).Reason, "installed already")
	b.put(better)
	b.wantSplit(1, map[uint32]float64{22: 100})
}

// RFC 9256 section 5.1: an invalid list leaves the others working.
func TestListValidity(t *testing.T) {
	for _, c := range []struct {
		list   policy.List
		status policy.ListStatus
		reason string
	}{
		{policy.List{Weight: 1}, policy.ListDown, "empty"},
		{via(21, 0), policy.ListDrained, "weight is 0"},
		{policy.List{Weight: 1, Segments: append(labels(21), policy.SID(endpoint))}, policy.ListDown, "mixes MPLS and SRv6"},
		{via(66, 1), policy.ListDown, "first SID 66 does not resolve: no route"},
		{policy.List{Weight: 1, Segments: labels(21, 66), Verify: labels(66)}, policy.ListDown, "SID 66 fails verification"},
		{policy.List{Weight: 1, Segments: labels(21, 22, 23, 24, 25)}, policy.ListDown, "too deep"},
		{policy.List{Weight: 1, Segments: labels(21), Fault: "type C"}, policy.ListDown, "type C"},
		{as(policy.Reverse, via(66, 1)), policy.ListStandby, "never installed"},
		{as(policy.Backup, via(21, 1)), policy.ListStandby, "RIB only"},
	} {
		b := newBench(t, policy.Options{})
		b.reach(66, errNoRoute)
		mixed, alone := candidate(1, 100, via(20, 7), c.list), candidate(2, 100, c.list)
		b.put(mixed, alone)
		b.wantSplit(1, map[uint32]float64{20: 100})
		b.wantSplit(2, nil)
		state := b.state(mixed).Lists[1]
		wantText(t, state.Reason, c.reason)
		if state.Status != c.status || b.state(alone).Valid || b.state(alone).Reason == "" {
			t.Errorf("%s: list %v, path alone %+v", c.reason, state.Status, b.state(alone))
		}
	}
}

func TestNetworkChangeRerunsSelectionForItsUsersOnly(t *testing.T) {
	best, next := candidate(1, 200, via(20, 3), via(21, 1)), candidate(1, 100, via(22, 1))
	b := newBench(t, policy.Options{})
	b.put(best, next, candidate(2, 100, via(23, 1)))
	b.wantSplit(1, map[uint32]float64{20: 75, 21: 25})

	b.reach(20, errNoRoute)
	b.settle()
	b.wantSplit(1, map[uint32]float64{21: 100})
	if len(b.changes.Set) != 1 || !slices.Equal(b.outcome.Paths, []policy.Ref{best.Ref}) {
		t.Errorf("changed %v, told of %v", b.changes.Set, b.outcome.Paths)
	}
	b.reach(21, errNoRoute)
	b.settle()
	b.wantSplit(1, map[uint32]float64{22: 100})
	b.reach(20, nil)
	b.settle()
	b.wantSplit(1, map[uint32]float64{20: 100})
}

func TestDropUponInvalid(t *testing.T) {
	best, dropper := candidate(1, 200, via(20, 1)), candidate(1, 100)
	dropper.DropUponInvalid = true
	dropper.Bindings = []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(500)}}
	b := newBench(t, policy.Options{})
	b.put(best, dropper)
	b.reach(20, errNoRoute)
	b.settle()
	state, _ := b.Policy(key(1))
	if got := b.installed[key(1)]; !got.Drop || !slices.Equal(got.BindingSIDs, labels(500)) || state.Up || !b.state(dropper).Dropping {
		t.Errorf("installed %+v, state %+v", got, state)
	}
}

func TestBackupTakesTheShareOfWhatItProtects(t *testing.T) {
	protected, bare := via(20, 3), via(21, 1)
	protected.HasBackups, protected.Backups, bare.HasBackups = true, []uint32{30}, true
	path := candidate(1, 100, protected, bare, as(policy.Backup, via(30, 1)), as(policy.Backup, via(31, 1)), via(22, 4))
	for down, want := range map[uint32][2]map[uint32]float64{
		0:  {{20: 37.5, 21: 12.5, 22: 50}, {20: 37.5, 21: 12.5, 22: 50}},
		20: {{21: 20, 22: 80}, {30: 37.5, 21: 12.5, 22: 50}},
		21: {{20: 300.0 / 7, 22: 400.0 / 7}, {20: 300.0 / 7, 22: 400.0 / 7}},
		22: {{20: 75, 21: 25}, {20: 37.5, 21: 12.5, 30: 25, 31: 25}},
	} {
		for i, promote := range []bool{false, true} {
			b := newBench(t, policy.Options{PromoteBackups: promote})
			b.reach(down, errNoRoute)
			b.put(path)
			b.wantSplit(1, want[i])
		}
	}
}

func TestFailedInstallIsDownUntilRetried(t *testing.T) {
	best, next := candidate(1, 200, via(20, 1), via(21, 1)), candidate(1, 100, via(22, 1))
	next.DropUponInvalid = true
	b := newBench(t, policy.Options{})
	b.put(best, next)
	full := errors.New("table full")

	b.Fail(key(1), b.state(best).Lists[0].Key, full)
	b.settle()
	b.wantSplit(1, map[uint32]float64{21: 100})
	if list := b.state(best).Lists[0]; !list.Uninstalled || list.Reason != "not installed: table full" {
		t.Errorf("list is %+v", list)
	}
	// The best path, the next and the drop fail in turn.
	for range 3 {
		b.Fail(key(1), 0, full)
		b.settle()
	}
	if len(b.installed) != 0 || !b.state(best).Uninstalled || !b.NeedsRetry() {
		t.Fatalf("still installed: %v", b.installed)
	}
	b.Retry()
	b.settle()
	b.wantSplit(1, map[uint32]float64{20: 50, 21: 50})
	if b.NeedsRetry() {
		t.Error("a retry is still wanted")
	}
}

func TestRetryThatFailsAgainTellsNobody(t *testing.T) {
	b := newBench(t, policy.Options{})
	b.put(candidate(1, 100, via(20, 1)))
	b.Fail(key(1), 0, errNoRoute)
	b.settle()
	b.Retry()
	b.Evaluate()
	b.Fail(key(1), 0, errNoRoute)
	b.settle()
	if len(b.outcome.Paths) != 0 {
		t.Errorf("told of %v", b.outcome.Paths)
	}
}

func TestOverrideOutlastsAReload(t *testing.T) {
	b := newBench(t, policy.Options{})
	configured := candidate(1, 100, via(20, 1))
	if err := b.Override(configured); !errors.Is(err, policy.ErrUnknownPath) {
		t.Errorf("override of nothing: %v", err)
	}
	b.put(configured)
	if err := b.Override(candidate(1, 100, via(21, 1))); err != nil {
		t.Fatal(err)
	}
	b.put(candidate(1, 100, via(22, 1)))
	b.wantSplit(1, map[uint32]float64{21: 100})
	b.Revert(configured.Ref)
	b.settle()
	b.wantSplit(1, map[uint32]float64{22: 100})
}

func TestListSettingsApplyUnderAnyName(t *testing.T) {
	path := candidate(1, 100, via(20, 1), via(21, 1), via(22, 0))
	path.Name = "gold"
	for _, name := range []string{"gold", "config/100", "config/0/0.0.0.0/100"} {
		b := newBench(t, policy.Options{})
		list := func(id uint32) policy.ListSelector { return policy.ListSelector{Policy: key(1), Path: name, ID: id} }
		b.SetListSetting(list(20), policy.ListSetting{Weight: 3})
		b.SetListSetting(list(22), policy.ListSetting{Weight: 3})
		b.put(path)
		b.wantSplit(1, map[uint32]float64{20: 75, 21: 25})
		b.SetListSetting(list(20), policy.ListSetting{Drained: true})
		b.settle()
		b.wantSplit(1, map[uint32]float64{21: 100})
		b.SetListSetting(list(20), policy.ListSetting{})
		b.settle()
		b.wantSplit(1, map[uint32]float64{20: 50, 21: 50})
	}
}

func TestLimitsRefuseGrowthOnly(t *testing.T) {
	b := newBench(t, policy.Options{Limits: policy.Limits{Policies: 2, Paths: 3, Lists: 5, Members: 2}})
	first, wide := candidate(1, 100, via(20, 1)), candidate(2, 100, via(20, 1), via(21, 1), via(22, 1))
	b.put(first, wide)
	wantText(t, b.state(wide).Reason, "the limit is 2")
	refused := func(path *policy.CandidatePath, text string) {
		t.Helper()
		if err := b.Put(path); !errors.Is(err, policy.ErrLimit) || err.Error() != "limit reached: "+text {
			t.Errorf("got %v, want the limit of %s", err, text)
		}
	}
	refused(candidate(3, 100), "2 policies")
	refused(candidate(1, 100, via(20, 1), via(21, 1), via(22, 1)), "5 segment lists")
	b.put(candidate(1, 50))
	refused(candidate(1, 60), "3 candidate paths")
	b.wantSplit(1, map[uint32]float64{20: 100})
	// A deleted policy's place is free at once.
	b.Delete(wide.Ref)
	b.put(candidate(3, 100, via(20, 1)))
}

// The expected key is the start of sha256sum over the fields in order. Kernel
// state carries keys from one release to the next.
func TestListKeyIsStable(t *testing.T) {
	b := newBench(t, policy.Options{})
	path := candidate(1, 100, via(20, 1), via(20, 9))
	b.put(path)
	if lists := b.state(path).Lists; lists[0].Key != 0x350baa0c17b9af6a || lists[1].Key != lists[0].Key+1 {
		t.Errorf("keys %x and %x", lists[0].Key, lists[1].Key)
	}
}

func TestDrainedListThatFailsPromotesNothing(t *testing.T) {
	path := candidate(1, 100, via(20, 3), via(21, 1), as(policy.Backup, via(30, 1)))
	b := newBench(t, policy.Options{PromoteBackups: true})
	b.SetListSetting(policy.ListSelector{Policy: key(1), Path: path.PathID(), ID: 20}, policy.ListSetting{Drained: true})
	b.put(path)
	b.reach(20, errNoRoute)
	b.settle()
	b.wantSplit(1, map[uint32]float64{21: 100})
}

func TestRefusedPathDoesNotUnseatTheInstalledOne(t *testing.T) {
	first, rival := candidate(1, 100, via(20, 1)), candidate(1, 100, via(21, 1))
	rival.Discriminator++
	b := newBench(t, policy.Options{PreferInstalled: true})
	b.put(first)
	b.put(rival)
	must(t, b.Put(candidate(1, 200, via(22, 1))))
	b.Evaluate()
	b.Fail(key(1), 0, errNoRoute)
	b.settle()
	b.wantSplit(1, map[uint32]float64{20: 100})
}
