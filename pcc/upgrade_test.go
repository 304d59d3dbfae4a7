package pcc

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

// withFormat1Paths is the configuration under which the stores in testdata were written.
func withFormat1Paths(r *rig) {
	bound, same, off := delegatedPath(), configuredPath(2, "same"), shutDown(configuredPath(3, "off"))
	bound.Bindings = []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(50)}, {Plane: policy.MPLS, SID: policy.Label(51)}}
	same.Delegate = true
	r.configured = []*policy.CandidatePath{bound, same, off}
	for color := range uint32(2) {
		dynamic := configuredPath(4+color, "dynamic")
		dynamic.Lists = nil
		dynamic.Dynamic = &policy.Constraints{Plane: policy.MPLS, Bandwidth: 1e6, Metrics: []policy.Metric{{Type: 2}}}
		r.configured = append(r.configured, dynamic)
	}
	r.config.PCEs[0].SyncAvoidance, r.config.PCEs[0].AdminDown = true, true
	withBindingRanges(r)
}

// format1Store gives the rig a store of the first release, and synchronization
// the messages with which that release synchronized a PCE.
func format1Store(file string, synchronization *[]string) tweak {
	return func(r *rig) {
		content, err := os.ReadFile("testdata/" + file + ".txt")
		if err != nil {
			r.t.Fatal(err)
		}
		for line := range strings.Lines(string(content)) {
			switch fields := strings.Fields(line); {
			case fields[0] == "message" && synchronization != nil:
				*synchronization = append(*synchronization, fields[1])
			case strings.HasPrefix(fields[0], "pcep-"):
				r.store.Put(fields[0], unhex(fields[1]), unhex(fields[2]))
			}
		}
		r.store.Sync(nil)
	}
}

const format1Version = 13

func TestAnUpgradeChangesNoReport(t *testing.T) {
	var want []string
	inBubble(t, func(t *testing.T, r *rig) {
		for range 2 { // from the old records, and then from the new
			r.expectForwarding("2: 100%[16003 16009]; 4: 100%[16002 16009]; 100: 100%[16001 16009] bound[51 52]; " +
				"200: 100%[" + sidA + "] bound[" + sidC + "]; 300: 100%[16001 16009] bound[900]")
			p := r.open(0, versionedOpen(0))
			p.expectOffer(format1Version)
			p.expect(want...)
			if got := r.state(5).Reason; got != "the PCE answered NO-PATH: it does not know the destination" {
				t.Errorf("the reason of the path that has none is %q", got)
			}
			r.restart()
		}
		r.do(func() {
			sizes := map[string]int{}
			for table, records := range r.store.durable {
				if len(records) > 0 {
					sizes[table] = len(records)
				}
			}
			if !maps.Equal(sizes, map[string]int{record.LSPs: 8, record.Databases: 1, record.Peers: 1}) {
				t.Errorf("the store holds %v", sizes)
			}
		})
		p, next := r.open(0, versionedOpen(format1Version)), mplsLSP(9, "next", 900)
		p.take()
		p.exchange(next.create(1, ero(viaA)), next.reportWith(1, created|isActive, dbVersion(format1Version+1), used(viaA)))
	}, withFormat1Paths, format1Store("format1", &want))
}

func TestAfterAnUpgradeTheFileAndThePCEAreApart(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		if path := r.state(1).Path; path.Preference != 300 || path.Priority != 9 {
			t.Errorf("the PCE's choices are lost: %+v", path)
		}
		r.pass(time.Minute) // the state timeout
		r.expectForwarding("2: 100%[16003 16009]; 4: 100%[16002 16009]; 100: 100%[16003 16009] bound[50 51]")
	}, withFormat1Paths, format1Store("format1", nil))
}

func TestAnUpgradeAdvancesTheVersionIfAReportDiffers(t *testing.T) {
	for name, change := range map[string]tweak{
		"a path under a PCE's lists": func(r *rig) { r.configured[0].PolicyName = "west" },
		"a path of its own":          func(r *rig) { r.configured[2].Preference++ },
		"a path that is gone":        func(r *rig) { r.configured = r.configured[1:] },
		"a path no longer delegated": func(r *rig) { r.configured[0].Delegate = false },
		"a first SID":                func(r *rig) { r.network.unreachable[policy.Label(16002)] = true },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				r.do(func() {
					if version := r.client.lsps.Version(); version <= format1Version {
						t.Errorf("the version is still %d", version)
					}
				})
			}, withFormat1Paths, format1Store("format1", nil), change)
		})
	}
}

func TestAnUpgradeDropsAStoredMultipathCap(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.open(0, versionedOpen(4))
		p.expectOffer(5)
		want := mplsLSP(6, "gold", 200).reportWith(0, created|flagS|isActive, dbVersion(5), used(viaA))
		if got := p.take(); !slices.Contains(got, want) {
			t.Errorf("got %v, want %s among them", got, want)
		}
	}, withFormat1Paths, format1Store("format1_multipath_cap", nil))
}

func TestAnUpgradeIsWholeOrNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.stop()
		r.store = newFakeStore()
		format1Store("format1", nil)(r)
		last := r.store.durable["pcep-lsps"]["\x00\x00\x00\x08"]
		r.store.durable["pcep-lsps"]["\x00\x00\x00\x08"] = last[:len(last)-1]
		if err := r.start(); err == nil || !strings.Contains(err.Error(), "restore LSP 8: the record is corrupt") || len(r.store.pending) > 0 {
			t.Fatalf("got %v and %d writes", err, len(r.store.pending))
		}
		r.store.durable["pcep-lsps"]["\x00\x00\x00\x08"] = last

		r.store.set(true, nil)
		if err := r.start(); err != nil {
			t.Fatal(err)
		}
		r.restart() // with nothing committed
		r.open(0, versionedOpen(0)).expectOffer(format1Version)
	}, withFormat1Paths)
}
