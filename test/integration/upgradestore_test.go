package integration

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// recordedVersion is that of the LSP database in the recorded store.
const recordedVersion = 20

// wantMigrated checks the directory that a stopped pccd has left.
func (r *storeRig) wantMigrated(old string) {
	r.t.Helper()
	files := r.stateFiles()
	if len(files) != 2 || files["state.db.format1"] != old {
		r.t.Fatalf("the state directory holds %v, which are not the new file and the old", slices.Collect(maps.Keys(files)))
	}
	tables := r.tables()
	if len(tables) != len(format1Tables) || slices.ContainsFunc(tables, func(name string) bool { return slices.Contains(format1Tables, name) }) {
		r.t.Fatalf("the new file has the tables %v", tables)
	}
}

func (r *storeRig) wantUntouched(old string) {
	r.t.Helper()
	if files := r.stateFiles(); !maps.Equal(files, map[string]string{"state.db": old}) {
		r.t.Errorf("the state directory was changed, and holds %v", slices.Collect(maps.Keys(files)))
	}
}

// wantRefusal runs a pccd that must not start.
func (r *storeRig) wantRefusal(program, words string) {
	r.t.Helper()
	process := r.node.Start(program, "run", "--config", r.ConfigFile)
	process.AwaitLog(words)
	if process.Wait() == nil {
		r.t.Errorf("pccd said %q, and ended without an error", words)
	}
}

// recoverFromKill requires the whole old store or the whole new one, and
// reports which it was.
func (r *storeRig) recoverFromKill(old string, released observations) (migrated bool) {
	r.t.Helper()
	migrated = readFile(r.t, r.file()) != old
	if migrated {
		r.wantMigrated(old)
	}
	r.Start()
	seen := r.observe()
	if migrated {
		// The digest of the reports is renewed by the first turn. A kill before that
		// raises the database version by one, which costs a synchronization.
		const tlv = "00170008"
		seen["reports.json"] = strings.NewReplacer(
			fmt.Sprintf("%s%016x", tlv, recordedVersion+1), fmt.Sprintf("%s%016x", tlv, recordedVersion),
			fmt.Sprintf(`"%d"`, recordedVersion+1), fmt.Sprintf(`"%d"`, recordedVersion),
		).Replace(seen["reports.json"])
	}
	wantAsReleased(r.t, seen, released)
	r.Stop()
	r.wantMigrated(old)
	if strings.Contains(r.Log(), "store.damaged") {
		r.t.Errorf("a kill damaged the store:\n%s", r.Log())
	}
	return migrated
}

func TestCLIUpgradeKeepsEveryRecordAndAWayBack(t *testing.T) {
	t.Parallel()
	old, released := recordedStore(t)
	r := newStoreRig(t)
	r.setStore(old)
	r.Start()
	wantAsReleased(t, r.show(), released)
	r.Kill()
	r.wantMigrated(old)

	// This start has only the converted records to go by.
	r.Start()
	wantAsReleased(t, r.observe(), released)
	r.Stop()

	r.Program = format1Program(t, "pccd")
	r.wantRefusal(r.Program, "written by a newer pccd")
	check(t, os.Rename(r.file()+".format1", r.file()))
	r.Start()
	wantAsReleased(t, r.observe(), released)
}

// An LSP's own MULTIPATH-CAP belongs to a session, though release 499eb48 stored it.
func TestCLIUpgradeRaisesTheVersionIfAReportChanges(t *testing.T) {
	t.Parallel()
	r := newStoreRig(t)
	today := r.Program
	restart := func(program string) (pcep.DBVersion, *labpce.Session) {
		r.Program = program
		r.Start()
		conn := r.connect("127.0.0.13")
		version, _ := pcep.Find[pcep.DBVersion](conn.PeerOpen.TLVs)
		session := labpce.NewSession(conn, nil)
		check(t, session.WaitSynced(patiently(t)))
		return version, session
	}
	_, session := restart(format1Program(t, "pccd"))
	entry := numberedLSP(17, 0)
	entry.LSP.TLVs = append(entry.LSP.TLVs, pcep.MultipathCapability{MaxPaths: 4, Flags: pcep.MultipathOpposite})
	created, err := session.Request(patiently(t), pcep.MsgInitiate, entry)
	if err != nil {
		t.Fatal(err)
	}
	r.Stop()
	before, _ := restart(r.Program)
	r.Stop()

	after, session := restart(today)
	lsp, found := session.Lookup("lsp-17")
	if !found || lsp.LSP.ID != created.LSP.ID || lsp.LSP.State != pcep.StateActive {
		t.Fatalf("the LSP is reported as %+v", lsp.LSP)
	}
	if _, own := pcep.Find[pcep.MultipathCapability](lsp.LSP.TLVs); own || before == 0 || after <= before {
		t.Errorf("the version went from %d to %d, and the LSP has its own MULTIPATH-CAP: %t", before, after, own)
	}
}

func TestCLIUpgradeSurvivesAKillAtEachFileOperation(t *testing.T) {
	t.Parallel()
	old, released := recordedStore(t)
	r := newStoreRig(t)
	// The migration ends with the fsync after its rename.
	isPastTheEnd := func(calls []string) bool {
		at := slices.Index(calls, "rename")
		return at >= 0 && slices.Contains(calls[at:len(calls)-1], "fsync")
	}
	for n := 1; ; n++ {
		r.setStore(old)
		var calls []string
		r.node.Do(func() (err error) {
			cmd := exec.Command(r.Program, "run", "--config", r.ConfigFile)
			// The last kill comes as a stopping pccd removes its socket, at the latest.
			calls, err = killAtFileWrite(cmd, func(calls []string) bool {
				if len(calls) == n-1 && isPastTheEnd(append(calls, "")) {
					check(t, cmd.Process.Signal(syscall.SIGTERM))
				}
				return len(calls) == n
			})
			return err
		})
		renamed := slices.Contains(calls[:n-1], "rename")
		if migrated := r.recoverFromKill(old, released); migrated != renamed {
			t.Fatalf("after %v the new file is in place: %t", calls, migrated)
		}
		if !isPastTheEnd(calls) {
			continue
		}
		t.Logf("killed before each of %v", calls)
		// A kill spares the page cache, so only the order shows that a power cut is safe too.
		if order := strings.Join(calls, " "); !strings.Contains(order, "pwrite fdatasync chown chmod") || !strings.Contains(order, "link fsync rename fsync") {
			t.Error("the new file and the old one's second name must be durable before the rename")
		}
		return
	}
}

func TestCLIUpgradeSurvivesKillsAtRandomTimes(t *testing.T) {
	t.Parallel()
	old, released := recordedStore(t)
	r, random := newStoreRig(t), rand.New(rand.NewPCG(4, 99))
	for range 10 {
		r.setStore(old)
		// Later starts meet what the earlier ones left.
		for range 1 + random.IntN(3) {
			process := r.node.Start(r.Program, "run", "--config", r.ConfigFile)
			for deadline := time.Now().Add(lab.Patience); ; time.Sleep(100 * time.Microsecond) {
				if entries, _ := os.ReadDir(r.StateDir); len(entries) > 1 && process.Log() != "" {
					break
				}
				if time.Now().After(deadline) {
					t.Fatal("no migration began")
				}
			}
			time.Sleep(time.Duration(random.Int64N(int64(8 * time.Millisecond))))
			process.Kill()
		}
		r.recoverFromKill(old, released)
	}
}

func TestCLIUpgradeThatFailsChangesNoByte(t *testing.T) {
	t.Parallel()
	old, _ := recordedStore(t)
	r := newStoreRig(t)
	r.node.Listen("127.0.0.1:9179")
	notADirectory := filepath.Join(r.ConfigFile, "pccd.sock")
	for config, words := range map[string]string{
		strings.Replace(r.config, "bgp:\n", "bgp:\n  listen_address: 127.0.0.1\n  listen_port: 9179\n", 1): "address already in use",
		r.config + "metrics: {listen: \"127.0.0.1:9179\"}\n":                                               "address already in use",
		r.config + "control_socket: " + notADirectory + "\n":                                               "not a directory",
		r.config + "limits: {policies: 7}\n":                                                               "limits.policies: with the stored LSPs there would be 13 policies, and the limit is 7",
	} {
		r.setStore(old)
		r.WriteConfig(config)
		r.wantRefusal(r.Program, words)
		r.wantUntouched(old)
	}
}

func TestCLIUpgradeOnAFullDiskRunsAndMigratesLater(t *testing.T) {
	t.Parallel()
	old, released := recordedStore(t)
	r, disk := newStoreRig(t), lab.TempDir(t)
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=1m"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	r.StateDir = filepath.Join(disk, "state")
	r.WriteConfig(r.config)
	r.setStore(old)
	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}

	// The disk runs out before the new file's first page, and then within its records.
	for _, room := range []int{0, 5 * os.Getpagesize()} {
		check(t, os.Truncate(filler, int64(len(readFile(t, filler))-room)))
		r.Start()
		wantAsReleased(t, r.show(), released)
		if status := r.Command("show", "status"); !strings.Contains(status, "no space left") {
			t.Errorf("the status is\n%s", status)
		}
		r.Kill()
		if readFile(t, r.file()) != old {
			t.Fatal("the old file was changed")
		}
	}
	r.Start()
	check(t, os.Remove(filler))
	r.AwaitLog("store.recovered")
	r.Kill()
	r.recoverFromKill(old, released)
}

func TestCLIUpgradeSharesNoStoreWithTheRelease(t *testing.T) {
	t.Parallel()
	old, _ := recordedStore(t)
	today, release := newStoreRig(t), newStoreRig(t)
	release.Program, release.StateDir = format1Program(t, "pccd"), today.StateDir
	release.WriteConfig(release.config)
	today.setStore(old)

	release.Start()
	today.wantRefusal(today.Program, "in use by another pccd")
	release.Stop()
	today.Start()
	release.wantRefusal(release.Program, "in use by another pccd")
}

func TestCLIWarnsOfADamagedStoreHeaderAndKeepsTheDrain(t *testing.T) {
	t.Parallel()
	const commitOffset = 64
	for name, program := range map[string]string{"format 1": format1Program(t, "pccd"), "format 2": lab.Binary(t, "pccd")} {
		t.Run(name, func(t *testing.T) {
			r := newStoreRig(t)
			today := r.Program
			r.Program = program
			r.Start()
			r.Command("drain", "--color", "1", "--endpoint", bgpEndpoint, "--path", "gold path", "--id", "2")
			wantDrained := func() {
				t.Helper()
				if list := r.Policy(1).Active().List(2); list.State != "drained" {
					t.Errorf("the list is %+v", list)
				}
			}
			r.Kill()

			file, newest := []byte(readFile(t, r.file())), 0
			if second := os.Getpagesize(); binary.NativeEndian.Uint64(file[second+commitOffset:]) > binary.NativeEndian.Uint64(file[commitOffset:]) {
				newest = second
			}
			file[newest+commitOffset] ^= 2
			r.setStore(string(file))

			const named = `recovered: the drain of list 2 of candidate path`
			r.Program = today
			taken := r.node.Listen("127.0.0.1:9179")
			r.WriteConfig(r.config + fmt.Sprintf("metrics: {listen: %q}\n", taken.Addr()))
			r.wantRefusal(today, "address already in use")
			r.wantUntouched(string(file))

			check(t, taken.Close())
			r.Start()
			r.AwaitLog(named)
			wantDrained()
			if status := r.Command("show", "status"); !strings.Contains(status, named) {
				t.Errorf("the status is\n%s", status)
			}
			r.Stop()

			r.Start()
			wantDrained()
			r.Stop()
			if strings.Contains(r.Log(), "store.damaged") {
				t.Errorf("the warning is repeated:\n%s", r.Log())
			}
		})
	}
}
