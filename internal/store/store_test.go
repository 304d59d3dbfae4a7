package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus/hooks/test"
	"go.etcd.io/bbolt"
)

func open(t *testing.T, dir string) (*Store, error) {
	t.Helper()
	log, _ := test.NewNullLogger()
	return Open(dir, log)
}

func mustOpen(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := open(t, dir)
	must(t, err)
	must(t, s.Start())
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contents(t *testing.T, s *Store, table string) map[string]string {
	t.Helper()
	records := map[string]string{}
	must(t, s.Load(table, func(key, value []byte) error {
		records[string(key)] = string(value)
		return nil
	}))
	return records
}

func durable(s *Store) <-chan struct{} {
	done := make(chan struct{})
	s.Sync(func() { close(done) })
	return done
}

// filled returns the bytes of a file that spans many pages, and its records.
func filled(t *testing.T) ([]byte, map[string]string) {
	t.Helper()
	dir := t.TempDir()
	s, want := mustOpen(t, dir), map[string]string{}
	for i := range 300 {
		key, value := fmt.Sprint("key", i), strings.Repeat(fmt.Sprint(i), 40)
		want[key] = value
		s.Put("t", []byte(key), []byte(value))
	}
	<-durable(s)
	// Both of bbolt's headers must hold the records: it falls back on the older.
	s.Put("other", []byte("k"), nil)
	must(t, s.Close())
	data, err := os.ReadFile(filepath.Join(dir, FileName))
	must(t, err)
	return data, want
}

func TestRecordsSurviveReopening(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	s.Put("t", []byte("kept"), []byte("old"))
	s.Put("t", []byte("gone"), []byte("x"))
	s.Put("t", []byte("empty"), nil)
	<-durable(s)
	if got := contents(t, s, "t"); len(got) != 3 {
		t.Fatalf("Sync was done with %v committed", got)
	}
	s.Put("t", []byte("kept"), []byte("new"))
	s.Put("t", []byte("empty"), nil)
	s.Delete("t", []byte("gone"))
	s.Delete("absent", []byte("gone"))
	must(t, s.Close())

	s = mustOpen(t, dir)
	if got, want := contents(t, s, "t"), map[string]string{"kept": "new", "empty": ""}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	must(t, s.Close())
}

func TestDamageIsRefusedAndTheFileKept(t *testing.T) {
	sound, want := filled(t)
	random := rand.New(rand.NewPCG(1, 2))
	damaged := [][]byte{{}, []byte("not a database"), sound[:4096], sound[:5*4096], bytes.Replace(sound, []byte("key150"), []byte("kez150"), 1)}
	mustRefuse := len(damaged)
	for range 150 {
		data := bytes.Clone(sound)
		// Page headers and element tables are where bbolt itself can be misled.
		at := random.IntN(len(data)/4096)*4096 + random.IntN(96)
		for i := range 1 + random.IntN(8) {
			data[at+i] ^= byte(1 + random.IntN(255))
		}
		damaged = append(damaged, data)
	}
	for i, data := range damaged {
		dir := t.TempDir()
		path := filepath.Join(dir, FileName)
		must(t, os.WriteFile(path, data, 0o600))
		s, err := open(t, dir)
		if err == nil {
			if i < mustRefuse || !maps.Equal(contents(t, s, "t"), want) {
				t.Errorf("case %d: damaged records were accepted", i)
			}
			must(t, s.Close())
			continue
		}
		if !strings.Contains(err.Error(), "corrupt") || !strings.Contains(err.Error(), path) {
			t.Errorf("case %d: unclear error: %v", i, err)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
			t.Errorf("case %d: the file was changed", i)
		}
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	for range 2 { // Both headers of a new file lead to its format.
		must(t, s.file.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(versionKey, []byte{0, 0, 0, 3}) }))
	}
	must(t, s.Close())
	data, err := os.ReadFile(filepath.Join(dir, FileName))
	must(t, err)
	oneHeader := bytes.Clone(data)
	clear(oneHeader[:headerSize])
	for _, data := range [][]byte{data, oneHeader} {
		if _, err := open(t, dirWith(t, data)); !strings.Contains(fmt.Sprint(err), "was written by a newer pccd: its format is 3") {
			t.Errorf("got %v", err)
		}
	}
}

func TestSecondUserIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := mustOpen(t, dir)
	if _, err := open(t, dir); err == nil || !strings.Contains(err.Error(), "in use by another pccd") {
		t.Errorf("got %v", err)
	}
	must(t, s.Close())
}

func TestFailedCommitWaitsForRoom(t *testing.T) {
	t.Parallel()
	s := mustOpen(t, t.TempDir())
	limit := func(size int) {
		must(t, s.file.db.Update(func(*bbolt.Tx) error { s.file.db.MaxSize = size; return nil }))
	}
	limit(1 << 17)
	big := strings.Repeat("x", 1<<20)
	s.Put("t", []byte("big"), []byte(big))
	s.Put("t", []byte("k"), []byte("first"))
	done := durable(s)
	for s.Err() == nil {
		select {
		case <-done:
			t.Fatal("done ran though nothing fits")
		case <-time.After(time.Millisecond):
		}
	}
	s.Put("t", []byte("k"), []byte("second"))
	later := durable(s)
	limit(0)
	<-done
	<-later
	if got := contents(t, s, "t"); got["big"] != big || got["k"] != "second" || s.Err() != nil {
		t.Errorf("after recovery k is %q, error %v", got["k"], s.Err())
	}
	must(t, s.Close())
}
