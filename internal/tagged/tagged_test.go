package tagged_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pccd/pccd/internal/tagged"
)

type sample struct {
	Number  uint32
	Text    string
	Nested  []sample
	Numbers []uint64
	Flag    bool
	Address netip.Addr
	Bytes   []byte
}

func (s sample) write(w *tagged.Writer) {
	w.Number(1, uint64(s.Number))
	w.Text(2, s.Text)
	for _, nested := range s.Nested {
		w.Record(3, func() { nested.write(w) })
	}
	for _, n := range s.Numbers {
		w.Element(4, n)
	}
	w.Flag(5, s.Flag)
	w.Address(7, s.Address)
	w.Bytes(16, s.Bytes)
}

func read(r *tagged.Reader) (s sample) {
	for tag := range r.Fields() {
		switch tag {
		case 1:
			s.Number = r.Uint32()
		case 2:
			s.Text = r.Text()
		case 3:
			s.Nested = append(s.Nested, read(r))
		case 4:
			s.Numbers = append(s.Numbers, r.Uint64())
		case 5:
			s.Flag = r.Flag()
		case 7:
			s.Address = r.Address()
		case 16:
			s.Bytes = r.Bytes()
		}
	}
	return s
}

func parse(t *testing.T, text string) (sample, error) {
	t.Helper()
	b, err := hex.DecodeString(text)
	if err != nil {
		t.Fatal(err)
	}
	r := tagged.NewReader(b)
	s := read(r)
	return s, r.Err()
}

func TestWireFormat(t *testing.T) {
	for text, value := range map[string]sample{
		// The first three are the examples of Protocol Buffers' encoding guide.
		"089601":             {Number: 150},
		"120774657374696e67": {Text: "testing"},
		"1a03089601":         {Nested: []sample{{Number: 150}}},

		"":             {},
		"1a001a022801": {Nested: []sample{{}, {Flag: true}}},
		"20002007":     {Numbers: []uint64{0, 7}},
		"3a04c0000201": {Address: netip.MustParseAddr("192.0.2.1")},
		"820102fffe":   {Bytes: []byte{0xff, 0xfe}},

		"3a14fe80000000000000000000000000000165746830":   {Address: netip.MustParseAddr("fe80::1%eth0")},
		"1a7f127d" + strings.Repeat("78", 125):           {Nested: []sample{{Text: strings.Repeat("x", 125)}}},
		"1a8001127e" + strings.Repeat("78", 126):         {Nested: []sample{{Text: strings.Repeat("x", 126)}}},
		"1a84800112808001" + strings.Repeat("78", 1<<14): {Nested: []sample{{Text: strings.Repeat("x", 1<<14)}}},
	} {
		var w tagged.Writer
		value.write(&w)
		if got := hex.EncodeToString(w); got != text {
			t.Errorf("wrote %.60s, want %.60s", got, text)
		}
		if got, err := parse(t, text); err != nil || !reflect.DeepEqual(got, value) {
			t.Errorf("%.60s: read %+v, %v", text, got, err)
		}
	}
}

func TestAFloatIsWrittenBitForBit(t *testing.T) {
	var w tagged.Writer
	w.Float(5, 0)
	w.Float(6, 1.5)
	if got := hex.EncodeToString(w); got != "350000c03f" {
		t.Errorf("wrote %s", got)
	}
}

func TestUnknownFieldsAreSkipped(t *testing.T) {
	const unknown = "409601" + "490102030405060708" + "5202ffff" + "5d01020304"
	got, err := parse(t, unknown+"1a17"+unknown+"0805"+"0807")
	if want := (sample{Number: 7, Nested: []sample{{Number: 5}}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestFaults(t *testing.T) {
	for name, text := range map[string]string{
		"tag 0": "0001", "half a tag": "82", "no value": "08", "half a number": "0896", "above 32 bits": "088080808010",
		"flag of 2": "2802", "text as a number": "0a0141", "number as a record": "1801", "huge length": "12ffffffffffffffff7f",
		"nested fault": "1a01080801", "short address": "3a03010203", "group": "4344", "wire type 7": "47", "half a float": "350000",
	} {
		if _, err := parse(t, text); !errors.Is(err, tagged.ErrCorrupt) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestWhatIsReadCanBeWrittenAgain(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		likely := rapid.SampledFrom([]byte{0, 1, 2, 4, 0x08, 0x12, 0x1a, 0x20, 0x28, 0x35, 0x3a})
		r := tagged.NewReader(rapid.SliceOf(rapid.OneOf(likely, rapid.Byte())).Draw(t, "record"))
		var first, second tagged.Writer
		read(r).write(&first)
		r = tagged.NewReader(first)
		read(r).write(&second)
		if r.Err() != nil || !bytes.Equal(first, second) {
			t.Fatalf("%x became %x: %v", first, second, r.Err())
		}
	})
}

func TestWritingAllocatesNothing(t *testing.T) {
	value := sample{Nested: []sample{{Text: strings.Repeat("x", 200), Address: netip.IPv6Loopback()}}}
	w := make(tagged.Writer, 0, 512)
	allocations := testing.AllocsPerRun(10, func() {
		w = w[:0]
		value.write(&w)
	})
	if allocations != 0 {
		t.Errorf("writing allocates %v times", allocations)
	}
}

type tables map[string]map[string]string

func (s tables) Load(table string, each func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(s[table])) {
		if err := each([]byte(key), []byte(s[table][key])); err != nil {
			return err
		}
	}
	return nil
}
func (s tables) Put(table string, key, value []byte) { s[table][string(key)] = string(value) }
func (s tables) Delete(table string, key []byte)     { delete(s[table], string(key)) }

func TestTableConvertsFormat1(t *testing.T) {
	errBad := errors.New("bad")
	table := tagged.Table{Name: "new", Format1: "old", Convert: func(key, value []byte) ([]byte, []byte, error) {
		switch string(value) {
		case "drop":
			return nil, nil, nil
		case "bad":
			return nil, nil, errBad
		}
		return key, bytes.ToUpper(value), nil
	}}
	store := tables{"old": {"a": "one", "b": "stale", "c": "drop", "d": "unwanted"}, "new": {"b": "TWO"}}
	var seen []string
	err := table.Load(store, func(key, value []byte) error {
		seen = append(seen, string(value))
		if string(key) == "d" {
			store.Delete(table.Name, key)
		}
		return nil
	})
	if err != nil || !slices.Equal(seen, []string{"TWO", "ONE", "UNWANTED"}) {
		t.Errorf("saw %q, %v", seen, err)
	}
	if want := (tables{"old": {}, "new": {"a": "ONE", "b": "TWO"}}); !reflect.DeepEqual(store, want) {
		t.Errorf("left %v", store)
	}

	store = tables{"old": {"a": "one", "z": "bad"}, "new": {}}
	err = table.Load(store, func(_, _ []byte) error { return nil })
	if !errors.Is(err, errBad) || len(store["old"]) != 2 {
		t.Errorf("a bad record gave %v and left %v", err, store)
	}
}
