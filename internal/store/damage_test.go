package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sirupsen/logrus/hooks/test"
	"go.etcd.io/bbolt"
)

// Offsets within a header, after bbolt's internal/common/meta.go.
const (
	rootOffset     = 32
	checksumOffset = 72
	headerSize     = 80
)

var pageSize = os.Getpagesize()

// history is a file whose last commit added a drain.
type history struct {
	name          string
	version       int
	data          []byte
	before, after writes
	// newest and older are where the two headers are.
	newest, older int
}

// writeFile commits groups in turn, in a format, and returns the file and the
// number of its last commit.
func writeFile(t *testing.T, version int, groups ...writes) (data []byte, last int) {
	t.Helper()
	path := filepath.Join(t.TempDir(), FileName)
	db, err := bbolt.Open(path, 0o600, options())
	must(t, err)
	db.NoSync = true
	var digest uint64
	for _, group := range groups {
		if version == formatVersion {
			must(t, commit(db, group))
			continue
		}
		must(t, db.Update(func(tx *bbolt.Tx) error {
			for id, value := range group {
				difference, err := write(tx, []byte(id.table), []byte(id.key), value)
				must(t, err)
				digest += difference
			}
			meta, err := tx.CreateBucketIfNotExists(metaBucket)
			must(t, err)
			must(t, meta.Put(versionKey, []byte{0, 0, 0, 1}))
			return meta.Put(digestKey, binary.BigEndian.AppendUint64(nil, digest))
		}))
	}
	must(t, db.Close())
	data, err = os.ReadFile(path)
	must(t, err)
	return data, 1 + len(groups)
}

func routes(n int) writes {
	group := writes{}
	for i := range n {
		group[recordID{"routes", fmt.Sprint("route", i)}] = bytes.Repeat([]byte{byte(i)}, 100)
	}
	return group
}

var theDrain = writes{{"drains", "list 7"}: {}}

// histories has each format, with the newest header in each place, in a file
// that its last commit did or did not make grow.
func histories(t *testing.T) (all []history) {
	t.Helper()
	for version := 1; version <= formatVersion; version++ {
		for commits := range 4 {
			groups := []writes{routes(60)}
			for i := range commits {
				groups = append(groups, writes{{"settings", "n"}: {byte(i)}})
			}
			h := history{version: version, before: writes{}}
			for _, group := range groups {
				maps.Copy(h.before, group)
			}
			h.after = merge(maps.Clone(h.before), theDrain)
			data, last := writeFile(t, version, append(groups, theDrain)...)
			h.data = data
			h.newest, h.older = last%2*pageSize, (1-last%2)*pageSize
			h.name = fmt.Sprintf("format %d, commit %d", version, last)
			all = append(all, h)
		}
	}
	return all
}

// read damages a copy of the file, and gives its records and the warning.
func (h history) read(t *testing.T, spoil func(data []byte)) (snapshot, string) {
	t.Helper()
	data := bytes.Clone(h.data)
	spoil(data)
	s, d, err := readFile(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		t.Fatalf("%s: %v", h.name, err)
	}
	if d == nil {
		return s, ""
	}
	return s, d.words(nil)
}

const drainAdded = `record "list 7" of table "drains" (added)`

func TestNoFlippedBitOfAHeaderLosesAnything(t *testing.T) {
	t.Parallel()
	for _, h := range histories(t) {
		for _, at := range []int{h.newest, h.older} {
			for bit := range 8 * headerSize {
				s, warning := h.read(t, func(data []byte) { data[at+bit/8] ^= 1 << (bit % 8) })
				want := "the older of its two headers is damaged; nothing was lost"
				switch offset := bit / 8; {
				case offset < 10:
					want = "a header has a damaged page number or type; nothing was lost"
				case offset < pageHeaderSize:
					want = "" // a header's count and overflow mean nothing
				case at == h.newest:
					want = "the header of its last commit is damaged; the commit was recovered and nothing was lost; recovered: " + drainAdded
				}
				if !s.holds(h.after) || warning != want {
					t.Fatalf("%s, bit %d at %d: whole is %t, and the warning %q", h.name, bit, at, s.holds(h.after), warning)
				}
			}
		}
	}
}

func TestADestroyedHeaderLosesNothingUnsaid(t *testing.T) {
	t.Parallel()
	random := rand.NewChaCha8([32]byte{7})
	for _, h := range histories(t) {
		for _, at := range []int{h.newest, h.older} {
			spoilers := []func([]byte){
				func(data []byte) { clear(data[at : at+pageSize]) },
				func(data []byte) { copy(data[at:at+pageSize], h.data[pageSize-at:]) },
			}
			for tear := 17; tear < checksumOffset; tear += 3 {
				spoilers = append(spoilers,
					func(data []byte) { clear(data[at : at+tear]) },
					func(data []byte) { clear(data[at+tear : at+pageSize]) },
					func(data []byte) { _, _ = random.Read(data[at+tear : at+pageSize]) })
			}
			for i, spoil := range spoilers {
				s, warning := h.read(t, spoil)
				whole := s.holds(h.after)
				// Format 1 does not number its commits, so it cannot always tell.
				named := h.version == 1 && s.holds(h.before) && strings.Contains(warning, "the last commit is undone") && strings.Contains(warning, drainAdded)
				wronglyBlamed := at == h.older && strings.Contains(warning, "recovered")
				// A wiped older header looks like a newer one whose commit is wiped too.
				reassured := strings.Contains(warning, "nothing was lost") || at == h.older && strings.Contains(warning, "if that was the newer")
				if !whole && !named || whole && !reassured || wronglyBlamed {
					t.Fatalf("%s, case %d at %d: whole is %t, and the warning %q", h.name, i, at, whole, warning)
				}
			}
		}
	}
}

func (h history) root(data []byte) []byte {
	at := int(native.Uint64(h.data[h.newest+rootOffset:])) * pageSize
	return data[at : at+pageSize]
}

func (h history) alterTheDrain(data []byte) {
	h.root(data)[bytes.Index(h.root(data), []byte("list 7"))] = 'L'
}

// flipFormat flips bits of the last commit's format, whose value follows its key.
func (h history) flipFormat(bits byte) func([]byte) {
	return func(data []byte) {
		h.root(data)[bytes.Index(h.root(data), versionKey)+len(versionKey)+3] ^= bits
	}
}

func TestALostCommitIsNamedAsFarAsItCanBeRead(t *testing.T) {
	for _, h := range histories(t) {
		for _, c := range []struct {
			want  string
			spoil func([]byte)
		}{
			{`that loses: record "List 7" of table "drains" (added)`, h.alterTheDrain},
			{"that loses: " + drainAdded, h.flipFormat(byte(h.version) ^ 3)},
			{"that loses: " + drainAdded, h.flipFormat(byte(h.version))},
			{"what that loses cannot be named", func(data []byte) { clear(h.root(data)) }},
		} {
			want, spoil := c.want, c.spoil
			s, warning := h.read(t, func(data []byte) {
				spoil(data)
				data[h.newest+checksumOffset]++
			})
			if !s.holds(h.before) || !strings.Contains(warning, "is undone") || !strings.Contains(warning, want) {
				t.Errorf("%s: the warning is %q", h.name, warning)
			}

			// Under a sound header, going back is the operator's choice.
			data := bytes.Clone(h.data)
			spoil(data)
			_, _, err := readFile(bytes.NewReader(data), int64(len(data)))
			if said := fmt.Sprint(err); errors.Is(err, errNewerFormat) || !strings.Contains(said, want) || !strings.Contains(said, fmt.Sprintf("header at byte %d ", h.newest)) {
				t.Errorf("%s: the error is %v", h.name, err)
			}
			s, warning = h.read(t, func(data []byte) {
				spoil(data)
				clear(data[h.newest : h.newest+headerSize])
			})
			// Format 1 may be left with several commits that could be the lost one.
			named := strings.Contains(warning, strings.TrimPrefix(want, "that loses: ")) || h.version == 1 && strings.Contains(warning, "unless its pages were destroyed too, its changes are among")
			reassured := h.version > 1 && strings.Contains(warning, "nothing was lost")
			if !s.holds(h.before) || !strings.Contains(warning, "is undone") || !named || reassured {
				t.Errorf("%s: following the advice gave the warning %q", h.name, warning)
			}
		}
	}
}

func TestTwoDamagedHeadersAreRefused(t *testing.T) {
	data, _ := writeFile(t, formatVersion, routes(1), theDrain)
	data[rootOffset]++
	data[pageSize+rootOffset]++
	if _, err := open(t, dirWith(t, data)); !strings.Contains(fmt.Sprint(err), "corrupt (it has no valid header)") {
		t.Errorf("got %v", err)
	}
}

func TestWarningLastsUntilAStartHasReplacedTheFile(t *testing.T) {
	for _, h := range histories(t) {
		h.data[h.newest+rootOffset] ^= 1
		dir := dirWith(t, h.data)
		run := func(start bool) (warning string, logged int) {
			log, hook := test.NewNullLogger()
			s, err := Open(dir, log)
			must(t, err)
			s.Describe("drains", func(key, _ []byte) string { return "the drain of " + string(key) + "\x1b[2J\n" })
			if start {
				must(t, s.Start())
			}
			if got := contents(t, s, "drains"); len(got) != 1 {
				t.Errorf("%s: the drains are %v", h.name, got)
			}
			warning = s.Warning()
			must(t, s.Close())
			for _, entry := range hook.AllEntries() {
				if entry.Data["event"] == "store.damaged" && entry.Message == warning {
					logged++
				}
			}
			return warning, logged
		}
		for _, start := range []bool{false, true} {
			wantFiles(t, dir, map[string][]byte{FileName: h.data})
			if warning, logged := run(start); logged != 1 || !strings.HasSuffix(warning, "recovered: the drain of list 7\ufffd[2J\ufffd (added)") {
				t.Errorf("%s: %q was logged %d times", h.name, warning, logged)
			}
		}
		kept := map[int]string{1: "state.db.format1", 2: "state.db.damaged"}[h.version]
		wantFiles(t, dir, map[string][]byte{FileName: nil, kept: h.data})
		if warning, logged := run(true); warning != "" || logged != 0 {
			t.Errorf("%s: the next start warns %q", h.name, warning)
		}
	}
}

func TestManyChangesHideNoDrain(t *testing.T) {
	last := merge(routes(500), writes{{"undrained", "a"}: nil, {"undrained", "b"}: {2}})
	data, commit := writeFile(t, formatVersion, writes{{"undrained", "a"}: {}, {"undrained", "b"}: {1}}, last)
	_, warning := history{data: data}.read(t, func(data []byte) { clear(data[commit%2*pageSize:][:headerSize]) })
	const want = `record "a" of table "undrained" (removed), record "b" of table "undrained" (changed), and 492 more`
	if !strings.HasSuffix(warning, want) {
		t.Errorf("the warning is %q", warning)
	}
}

// The store's reader of pages must agree with bbolt on whatever bbolt writes.
func TestAnyFileThatBboltWritesIsRead(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(3, 4))
	for round := range 12 {
		var groups []writes
		all := writes{}
		for range 1 + random.IntN(12) {
			group := writes{}
			removing := random.IntN(3) == 0
			for range random.IntN(800) {
				id := recordID{fmt.Sprint("table", random.IntN(1+round*3)), strings.Repeat("k", random.IntN(3)*90) + fmt.Sprint(random.IntN(300))}
				group[id] = make([]byte, []int{0, 30, 30, 30, 200, 5000}[random.IntN(6)])
				all[id] = group[id]
				if removing {
					group[id] = nil
					delete(all, id)
				}
			}
			groups = append(groups, group)
		}
		data, last := writeFile(t, formatVersion, groups...)
		h := history{name: fmt.Sprint("round ", round), data: data}
		if s, warning := h.read(t, func([]byte) {}); !s.holds(all) || warning != "" {
			t.Fatalf("%s: other records were read; the warning is %q", h.name, warning)
		}
		if s, warning := h.read(t, func(data []byte) { clear(data[last%2*pageSize:][:headerSize]) }); !s.holds(all) {
			t.Fatalf("%s: the last commit was not found; the warning is %q", h.name, warning)
		}
	}
}
