package pceattr

import (
	"reflect"
	"testing"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

type path = policy.CandidatePath

func lists(label uint32) []policy.List {
	return []policy.List{{Weight: 1, Segments: []policy.Segment{policy.Label(label)}}}
}

func bindings(labels ...uint32) (all []policy.Binding) {
	for _, label := range labels {
		all = append(all, policy.Binding{Plane: policy.MPLS, SID: policy.Label(label)})
	}
	return all
}

func configured() *path {
	return &path{Name: "n", Preference: 200, Priority: 9, DropUponInvalid: true, Lists: lists(100), Bindings: bindings(50, 51), Delegate: true}
}

func TestMerge(t *testing.T) {
	same := func(*path) {}
	shutDown := func(p *path) { p.FaultCode, p.Fault = reason.Shutdown, "off" }
	dynamic := func(p *path) { p.Lists, p.Dynamic = nil, &policy.Constraints{} }
	for name, test := range map[string]struct {
		file func(*path)
		pce  Attributes
		// want is how the result differs from the file.
		want func(*path)
	}{
		"nothing said": {same, Attributes{}, same},
		"lists":        {same, Attributes{PCE: "a", Lists: lists(200)}, func(p *path) { p.Source, p.Lists = "a", lists(200) }},
		"zeros are values": {same, Attributes{Preference: Some[uint32](0), Priority: Some[uint8](0), DropUponInvalid: Some(false)},
			func(p *path) { p.Preference, p.Priority, p.DropUponInvalid = 0, 0, false }},
		"names":              {same, Attributes{Name: "m", PolicyName: "p"}, func(p *path) { p.Name, p.PolicyName = "m", "p" }},
		"bindings":           {same, Attributes{Bindings: ChangesBetween(bindings(50, 51), bindings(51, 52))}, func(p *path) { p.Bindings = bindings(51, 52) }},
		"a PCE's ENLP":       {same, Attributes{ENLP: policy.ENLPIPv4}, func(p *path) { p.ENLP = policy.ENLPIPv4 }},
		"the file's ENLP":    {func(p *path) { p.ENLP = policy.ENLPNone }, Attributes{ENLP: policy.ENLPIPv4}, same},
		"shutdown":           {shutDown, Attributes{Lists: lists(200)}, func(p *path) { p.Lists = lists(200) }},
		"NO-PATH":            {dynamic, Attributes{NoPath: "why"}, func(p *path) { p.FaultCode, p.Fault = reason.NoPath, "why" }},
		"NO-PATH, shut down": {func(p *path) { dynamic(p); shutDown(p) }, Attributes{NoPath: "why"}, same},
		"the A flag clear": {same, Attributes{AdminDown: true},
			func(p *path) { p.FaultCode, p.Fault = reason.AdminDown, "the PCE set it administratively down" }},
	} {
		file, want := configured(), configured()
		test.file(file)
		test.file(want)
		got := Merge(file, &test.pce)
		if !reflect.DeepEqual(file, want) {
			t.Errorf("%s: the configured path became %+v", name, file)
		}
		test.want(want)
		if !reflect.DeepEqual(&got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestAReconfigurationKeepsOnlyListsThatSuit(t *testing.T) {
	pce := Attributes{Lists: lists(200), Setup: pcep.SetupSRMPLS, Preference: Some[uint32](1), Bindings: &BindingChanges{Added: bindings(52)}}
	onlyLists := &Attributes{Lists: pce.Lists, Setup: pce.Setup}
	for file, want := range map[*path]*Attributes{
		configured():        onlyLists,
		{Lists: lists(100)}: nil,
		{Dynamic: &policy.Constraints{Plane: policy.MPLS}}: onlyLists,
		{Dynamic: &policy.Constraints{Plane: policy.SRv6}}: nil,
	} {
		if got := pce.AfterReconfiguration(file); !reflect.DeepEqual(got, want) {
			t.Errorf("on %+v there is left %+v, want %+v", file, got, want)
		}
	}
}
