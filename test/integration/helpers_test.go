package integration

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

var bothDestinations = []netip.Addr{lab.Destination6, lab.Destination4}

// withoutXDP are the modes for tests that XDP has no part in.
var withoutXDP = []lab.Mode{lab.EBPF, lab.KernelSRv6, lab.KernelMPLS}

// member is a list with its ID and weight.
type member struct {
	lab.List
	id, weight uint32
}

// onA and onB give list n through that node. Its ID is n, or 100+n.
func onA(mode lab.Mode, n int, weight uint32) member {
	return member{mode.Via("a", n), uint32(n), weight}
}

func onB(mode lab.Mode, n int, weight uint32) member {
	return member{mode.Via("b", n), uint32(100 + n), weight}
}

// members are the lists of a candidate path.
type members []member

// aToB is the two shortest lists, in a ratio.
func aToB(mode lab.Mode, a, b uint32) members { return members{onA(mode, 1, a), onB(mode, 1, b)} }

// only is a single list of any segments.
func only(segments ...string) members { return members{{lab.List{Segments: segments}, 1, 1}} }

// String gives the candidate path's key in YAML.
func (ms members) String() string {
	var lists []string
	for _, m := range ms {
		lists = append(lists, fmt.Sprintf("{id: %d, weight: %d, segments: %v}", m.id, m.weight, m.List))
	}
	return "segment_lists: [" + strings.Join(lists, ", ") + "]"
}

func (ms members) split() lab.Split {
	split := lab.Split{}
	for _, m := range ms {
		if m.weight > 0 {
			split[m.Path] += float64(m.weight)
		}
	}
	return split
}

// policyOf is an entry under "policies" with one candidate path, of those keys.
func policyOf(color uint32, keys ...any) string {
	path := "name: static"
	for _, key := range keys {
		path += fmt.Sprint(", ", key)
	}
	return fmt.Sprintf("  - {color: %d, endpoint: \"fc00:e::1\", candidate_paths: [{%s}]}\n", color, path)
}

// steered is a configuration with policies, of which color 100 takes both destinations.
func steered(policies ...string) string {
	return lab.Steering + "policies:\n" + strings.Join(policies, "")
}

// someFlows are enough to tell the splits of these tests apart.
const someFlows = 2000

// chance is five standard deviations, in points, of a share of n flows.
func chance(n int) float64 { return 250 / math.Sqrt(float64(n)) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

// wantSplit checks a split as closely as the number of packets allows.
func wantSplit(t *testing.T, result lab.Result, want lab.Split) {
	t.Helper()
	check(t, result.Follows(want, chance(len(result))))
}

// wantPath checks that all packets took one path.
func wantPath(t *testing.T, result lab.Result, path string) {
	t.Helper()
	check(t, result.Follows(lab.Split{path: 1}, 0))
}

func wantUnmoved(t *testing.T, result, earlier lab.Result) {
	t.Helper()
	if moved := result.Moved(earlier); moved > 0 {
		t.Errorf("%d of %d packets changed list: the split was %v, and is %v", moved, len(result), earlier.Split(), result.Split())
	}
}

// awaitSplit waits until both families arrive and split as wanted.
func awaitSplit(t *testing.T, l *lab.Lab, want lab.Split) {
	t.Helper()
	const flows = 600
	lab.Eventually(t, func() error {
		result := l.Offer(lab.BothFamilies(flows))
		return cmp.Or(result.Follows(want, chance(flows)), result.Intact())
	})
}

func withDSCP(flows []lab.Flow, dscp uint8) []lab.Flow {
	return lab.With(flows, func(f *lab.Flow) { f.DSCP = dscp })
}

func withSize(flows []lab.Flow, size int) []lab.Flow {
	return lab.With(flows, func(f *lab.Flow) { f.Size = size })
}

// bulkSize is enough for TCP to reach its stride.
func bulkSize() int64 {
	if lab.InGuest() {
		return 4 << 20
	}
	return 64 << 20
}

// dataplaneStatus is "pccd show dataplane --json".
type dataplaneStatus struct {
	Counters map[string]uint64 `json:"counters"`
	Tables   []struct {
		Name string `json:"name"`
		Used int    `json:"used"`
	} `json:"tables"`
}

func showDataplane(d *lab.Daemon) (status dataplaneStatus) {
	d.JSON(&status, "show", "dataplane")
	return status
}

// counted sums the named counters whose name holds a word.
func counted(d *lab.Daemon, word string) (sum uint64) {
	for name, count := range showDataplane(d).Counters {
		if strings.Contains(name, word) {
			sum += count
		}
	}
	return sum
}

// ownTable holds the routes that are steered in the main table.
const ownTable = 0x730000fe
