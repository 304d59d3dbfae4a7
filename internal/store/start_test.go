package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sirupsen/logrus/hooks/test"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

func dirWith(t *testing.T, data []byte) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, FileName), data, 0o600))
	return dir
}

// wantFiles requires just these names in dir, with their content unless nil.
func wantFiles(t *testing.T, dir string, want map[string][]byte) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	if len(entries) != len(want) {
		t.Fatalf("the directory holds %v", entries)
	}
	for _, entry := range entries {
		content, wanted := want[entry.Name()]
		got, _ := os.ReadFile(filepath.Join(dir, entry.Name()))
		if !wanted || content != nil && !bytes.Equal(got, content) {
			t.Fatalf("%s is unexpected or changed", entry.Name())
		}
	}
}

func TestOpeningWritesNothing(t *testing.T) {
	format1, _ := writeFile(t, 1, theDrain)
	format2, _ := writeFile(t, 2, theDrain)
	for _, data := range [][]byte{format1, format2} {
		dir := dirWith(t, data)
		must(t, os.WriteFile(filepath.Join(dir, "state.db.draft"), []byte("left"), 0o600))
		for _, dir := range []string{dir, filepath.Join(dir, "not", "yet")} {
			s, err := open(t, dir)
			must(t, err)
			s.Put("t", []byte("k"), nil)
			s.Sync(func() { t.Error("a write that never was is called durable") })
			s.Delete("drains", []byte("list 7"))
			must(t, s.Close())
		}
		wantFiles(t, dir, map[string][]byte{FileName: data, "state.db.draft": []byte("left")})

		must(t, mustOpen(t, dir).Close())
		if _, err := os.Stat(filepath.Join(dir, "state.db.draft")); err == nil {
			t.Error("a start left the draft of an earlier one")
		}
	}
}

func TestStartWritesWhatIsStagedAndQueued(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "not", "yet")
	for _, round := range []string{"new", "existing"} {
		s, err := open(t, dir)
		must(t, err)
		s.Put(round, []byte("queued"), nil)
		done := durable(s)
		s.Put(round, []byte("staged"), nil)
		must(t, s.Start())
		data, err := os.ReadFile(filepath.Join(dir, FileName))
		must(t, err)
		if written, _ := (history{data: data}).read(t, func([]byte) {}); len(written.tables[round]) != 2 {
			t.Errorf("%s: Start returned with %v in the file", round, written.tables)
		}
		<-done
		must(t, s.Close())
	}
	wantFiles(t, dir, map[string][]byte{FileName: nil})
}

func TestMigrationKeepsUnconvertedTablesAndTheOldFile(t *testing.T) {
	old, _ := writeFile(t, 1, routes(300), theDrain)
	dir := dirWith(t, old)
	must(t, os.Chmod(filepath.Join(dir, FileName), 0o640))
	must(t, os.WriteFile(filepath.Join(dir, "state.db.format1"), []byte("of an earlier upgrade"), 0o600))
	s, err := open(t, dir)
	must(t, err)
	unconverted := contents(t, s, "routes")
	s.Delete("drains", []byte("list 7"))
	s.Put("drained", []byte("list 7"), []byte("tagged"))
	must(t, s.Start())
	s.Put("drained", []byte("list 8"), nil)
	must(t, s.Close())
	wantFiles(t, dir, map[string][]byte{FileName: nil, "state.db.format1": old})
	if info, _ := os.Stat(filepath.Join(dir, FileName)); info.Mode() != 0o640 {
		t.Errorf("the new file's mode is %v", info.Mode())
	}

	s = mustOpen(t, dir)
	if len(unconverted) != 300 || !maps.Equal(contents(t, s, "routes"), unconverted) || len(contents(t, s, "drains")) != 0 ||
		!maps.Equal(contents(t, s, "drained"), map[string]string{"list 7": "tagged", "list 8": ""}) {
		t.Error("the new file holds other records")
	}
	must(t, s.Close())
	wantFiles(t, dir, map[string][]byte{FileName: nil, "state.db.format1": old})
}

func TestOnlyAMigrationIsLogged(t *testing.T) {
	old, _ := writeFile(t, 1, theDrain)
	dir := dirWith(t, old)
	log, hook := test.NewNullLogger()
	for _, dir := range []string{t.TempDir(), dir, dir} {
		s, err := Open(dir, log)
		must(t, err)
		must(t, s.Start())
		s.Put("t", []byte("k"), nil)
		must(t, s.Close())
	}
	if len(hook.AllEntries()) != 1 {
		t.Fatalf("%d lines were logged", len(hook.AllEntries()))
	}
	want := "release 499eb48 cannot read; the old file is kept as " + filepath.Join(dir, "state.db.format1")
	if entry := hook.LastEntry(); entry.Data["event"] != "store.migrated" || !strings.HasSuffix(entry.Message, want) {
		t.Errorf("logged %q with %v", entry.Message, entry.Data)
	}
}

func TestMigrationFollowsALink(t *testing.T) {
	old, _ := writeFile(t, 1, theDrain)
	target, dir := dirWith(t, old), t.TempDir()
	must(t, os.Symlink(filepath.Join(target, FileName), filepath.Join(dir, FileName)))
	must(t, mustOpen(t, dir).Close())
	wantFiles(t, target, map[string][]byte{FileName: nil, "state.db.format1": old})
	wantFiles(t, dir, map[string][]byte{FileName: nil})
}

func TestFailedMigrationChangesNothing(t *testing.T) {
	old, _ := writeFile(t, 1, theDrain)
	for _, obstacle := range []string{"state.db.draft", "state.db.format1"} {
		dir := dirWith(t, old)
		must(t, os.MkdirAll(filepath.Join(dir, obstacle, "full"), 0o700))
		s, err := open(t, dir)
		must(t, err)
		if err := s.Start(); !strings.Contains(fmt.Sprint(err), "migrating the state file") || !strings.Contains(err.Error(), obstacle) {
			t.Errorf("got %v", err)
		}
		must(t, s.Close())
		wantFiles(t, dir, map[string][]byte{FileName: old, obstacle: nil})
	}
}

func TestOldFileIsCopiedWhole(t *testing.T) {
	old, _ := writeFile(t, 1, routes(300))
	dir := dirWith(t, old)
	file, err := os.Open(filepath.Join(dir, FileName))
	must(t, err)
	defer file.Close()
	must(t, copyFile(file, filepath.Join(dir, "copy")))
	wantFiles(t, dir, map[string][]byte{FileName: old, "copy": old})
}

func TestLocksHoldThroughTheMigration(t *testing.T) {
	old, _ := writeFile(t, 1, theDrain)
	dir := dirWith(t, old)
	// This is how release 499eb48 begins.
	wantLocked := func(name string) {
		t.Helper()
		if _, err := bbolt.Open(filepath.Join(dir, name), 0, &bbolt.Options{ReadOnly: true, Timeout: 1}); !errors.Is(err, bolterrors.ErrTimeout) {
			t.Errorf("opening %s gave %v", name, err)
		}
	}
	for _, names := range [][]string{{FileName, "state.db.format1"}, {FileName}} {
		s, err := open(t, dir)
		must(t, err)
		wantLocked(FileName)
		must(t, s.Start())
		for _, name := range names {
			wantLocked(name)
		}
		must(t, s.Close())
	}
}

func TestAnEmptyDirectoryIsLockedToo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s, err := open(t, dir)
	must(t, err)
	if _, err := open(t, dir); !errors.Is(err, ErrInUse) {
		t.Errorf("got %v", err)
	}
	must(t, s.Close())
}

func TestOnlyOneStartCreatesTheFile(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	late, err := open(t, dir)
	must(t, err)
	first := mustOpen(t, dir)
	first.Put("t", []byte("k"), nil)
	must(t, first.Close())
	data, err := os.ReadFile(filepath.Join(dir, FileName))
	must(t, err)
	if err := late.Start(); !errors.Is(err, ErrInUse) {
		t.Errorf("got %v", err)
	}
	must(t, late.Close())
	wantFiles(t, dir, map[string][]byte{FileName: data})
}

func TestOpenForeseesThatItCannotWrite(t *testing.T) {
	old, _ := writeFile(t, 1, theDrain)
	current, _ := writeFile(t, 2, theDrain)
	empty, readOnly := t.TempDir(), dirWith(t, current)
	must(t, os.Chmod(filepath.Join(readOnly, FileName), 0o400))
	cases := map[string]string{
		filepath.Join(empty, "a", "b"): "cannot write in " + empty, dirWith(t, old): "cannot write in",
		readOnly: "cannot write in " + readOnly + ": permission denied", filepath.Join(readOnly, FileName): "not a directory",
	}
	for dir := range cases {
		_ = os.Chmod(dir, 0o500)
		t.Cleanup(func() { _ = os.Chmod(dir, 0o700) })
	}
	must(t, os.Chmod(empty, 0o500))
	readOnlyFile := dirWith(t, current)
	must(t, os.Chmod(filepath.Join(readOnlyFile, FileName), 0o400))
	cases[readOnlyFile] = "cannot write in it"

	results := make(chan error)
	for dir, want := range cases {
		go func() {
			// Root must lose its right to write anywhere. The thread ends with the goroutine.
			runtime.LockOSThread()
			var none [2]unix.CapUserData
			err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
			if err == nil {
				_, err = open(t, dir)
			}
			results <- err
		}()
		if err := <-results; !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", dir, err, want)
		}
	}
}
