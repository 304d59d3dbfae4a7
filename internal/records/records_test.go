package records

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

// memory maps a table and a key to a value.
type memory map[[2]string]string

func (m memory) Put(table string, key, value []byte) {
	m[[2]string{table, string(key)}] = string(value)
}
func (m memory) Delete(table string, key []byte) { delete(m, [2]string{table, string(key)}) }

func (m memory) Load(table string, each func(key, value []byte) error) (err error) {
	for id, value := range m {
		if id[0] == table {
			err = errors.Join(err, each([]byte(id[1]), []byte(value)))
		}
	}
	return err
}

func loadAll(m memory) (got []string, err error) {
	add := func(values ...any) { got = append(got, fmt.Sprint(values...)) }
	seed, found, err := LoadHashSeed(m)
	add(seed, found)
	err = errors.Join(err,
		LoadBindings(m, func(binding policy.BindingHolder) { add(binding) }),
		LoadDrains(m, func(list policy.ListSelector) { add(list) }),
		LoadInstalled(m, func(key policy.Key, pathID string) { add(key, " ", pathID) }))
	slices.Sort(got)
	return got, err
}

var (
	format1 = memory{
		{"settings", "hash_seed"}:             "\x00\x00\x00\x96",
		{"bindings", "507"}:                   "7 192.0.2.2 allocated",
		{"bindings", "fc00::b"}:               "7 192.0.2.2 specified",
		{"drains", "7 192.0.2.2 2 gold path"}: "",
		{"installed", "7 192.0.2.2"}:          "config/0/0.0.0.0/1",
	}
	format2 = memory{
		{"engine-settings", "hash_seed"}:             "\x08\x96\x01",
		{"binding-sids", "507"}:                      "\x08\x07\x12\x04\xc0\x00\x02\x02\x18\x01",
		{"binding-sids", "fc00::b"}:                  "\x08\x07\x12\x04\xc0\x00\x02\x02",
		{"drained-lists", "7 192.0.2.2 2 gold path"}: "",
		{"installed-paths", "7 192.0.2.2"}:           "\x0a\x12config/0/0.0.0.0/1",
	}
)

func TestEveryFormatLoadsAlike(t *testing.T) {
	later := memory{}
	for id, value := range format2 {
		later[id] = value + "\x78\x05"
	}
	want := []string{
		"150 true", "color 7 endpoint 192.0.2.2 config/0/0.0.0.0/1", "{507 color 7 endpoint 192.0.2.2 true}",
		"{color 7 endpoint 192.0.2.2 gold path 2}", "{fc00::b color 7 endpoint 192.0.2.2 false}",
	}
	converted := maps.Clone(format1)
	for name, store := range map[string]memory{"format 1": converted, "format 2": format2, "a later field": later} {
		if got, err := loadAll(store); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if !maps.Equal(converted, format2) {
		t.Errorf("format 1 became %q", converted)
	}
}

func TestPutAndDelete(t *testing.T) {
	key := policy.Key{Color: 7, Endpoint: netip.MustParseAddr("192.0.2.2")}
	sid := policy.SID(netip.MustParseAddr("fc00::b"))
	list := policy.ListSelector{Policy: key, Path: "gold path", ID: 2}
	store := memory{}
	PutHashSeed(store, 150)
	PutBinding(store, policy.BindingHolder{SID: policy.Label(507), Policy: key, Allocated: true})
	PutBinding(store, policy.BindingHolder{SID: sid, Policy: key})
	PutDrain(store, list)
	PutInstalled(store, key, "config/0/0.0.0.0/1")
	if !maps.Equal(store, format2) {
		t.Errorf("wrote %q", store)
	}
	PutHashSeed(store, 0)
	DeleteBinding(store, policy.Label(507))
	DeleteBinding(store, sid)
	DeleteDrain(store, list)
	DeleteInstalled(store, key)
	if got, err := loadAll(store); err != nil || !slices.Equal(got, []string{"0 true"}) {
		t.Errorf("left %q, %v", got, err)
	}
}

func TestUnreadableRecordsFailTheLoad(t *testing.T) {
	for id, value := range (memory{
		{"settings", "hash_seed"}: "\x01", {"engine-settings", "hash_seed"}: "\x08",
		{"bindings", "507"}: "7 nowhere", {"binding-sids", "507"}: "\x08\x07", {"binding-sids", "x"}: "\x12\x04abcd",
		{"drains", "7 192.0.2.2 x"}: "", {"drained-lists", "x"}: "",
		{"installed", "7"}: "", {"installed-paths", "7 192.0.2.2"}: "\x0a\x12c",
	}) {
		if _, err := loadAll(memory{id: value}); err == nil {
			t.Errorf("%q with %q was loaded", id, value)
		}
	}
}
