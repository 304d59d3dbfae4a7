package integration

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/pccd/pccd/test/lab"
)

func TestCLIRefusesABadStoreAndKeepsForwarding(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lists := aToB(mode, 3, 1)
	d := l.StartDaemon(mode, steered(policyOf(100, lists)))
	d.Command("drain", "--color", "100", "--endpoint", "fc00:e::1", "--id", "101")
	d.Stop()
	file := filepath.Join(d.StateDir, "state.db")
	sound := readFile(t, file)

	for _, fault := range []struct {
		said  string
		cause func()
	}{
		{"is corrupt", func() { writeFile(t, file, strings.Repeat("not a database ", 4096)) }},
		{"is corrupt", func() { writeFile(t, file, sound[:3*os.Getpagesize()]) }},
		{"is corrupt", func() { writeFile(t, file, strings.ReplaceAll(sound, "static", "stasis")) }},
		{"written by a newer pccd", func() {
			writeFile(t, file, sound)
			db, err := bbolt.Open(file, 0, nil)
			if err != nil {
				t.Fatal(err)
			}
			defer db.Close()
			for range 2 { // Both headers of a new file lead to its format.
				check(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("version"), []byte{0, 0, 1, 0}) }))
			}
		}},
	} {
		fault.cause()
		damaged := readFile(t, file)
		wantFailure(t, failureOf(l.Headend.Exec(d.Program, "run", "--config", d.ConfigFile)), 1, file, fault.said, "move")
		if readFile(t, file) != damaged {
			t.Errorf("%s: the file was changed", fault.said)
		}
		wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaA().Path)
	}

	// The remedy that the message names loses the drain, and nothing else.
	check(t, os.Rename(file, file+".bad"))
	d.Start()
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lists.split())
}

func TestCLISocketIsGuarded(t *testing.T) {
	t.Parallel()
	const group, otherUser = 4242, 4243
	node, d := cliDaemon(t, cliPolicy(3, 1)+fmt.Sprint("control_group: ", group))

	// Other users may be unable to reach the source tree.
	dir := filepath.Dir(d.Socket)
	program := filepath.Join(dir, "pccd")
	check(t, os.WriteFile(program, []byte(readFile(t, d.Program)), 0o755))
	check(t, os.Chmod(dir, 0o755))
	as := func(gid int) (string, error) {
		return node.Exec("setpriv", fmt.Sprint("--reuid=", otherUser), fmt.Sprint("--regid=", gid), "--clear-groups",
			program, "show", "policies", "--socket", d.Socket)
	}
	output, err := as(group)
	check(t, err)
	wantText(t, output, "color 100")
	wantFailure(t, failureOf(as(otherUser)), 1, "open to its owner and group only")

	second := node.NewDaemon(lab.NoForwarding, "control_socket: "+d.Socket)
	wantFailure(t, failureOf(node.Exec(d.Program, "run", "--config", second.ConfigFile)), 1, "another pccd is using it")
	d.AwaitUp(100)
	d.Stop()
	if _, err := os.Stat(d.Socket); err == nil {
		t.Error("the socket outlasts a stop")
	}
}

func TestCLINotifiesSystemdAndOutlastsItsLogReader(t *testing.T) {
	t.Parallel()
	node := lab.NewNode(t)
	d := node.NewDaemon(lab.NoForwarding, cliPolicy(3, 1))
	manager, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: d.Socket + ".notify"})
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	check(t, manager.SetDeadline(time.Now().Add(lab.Patience)))
	await := func(want string) {
		t.Helper()
		message := make([]byte, 256)
		if n, err := manager.Read(message); err != nil || string(message[:n]) != want {
			t.Fatalf("got %q (%v), want %q", message[:n], err, want)
		}
	}

	run := exec.CommandContext(t.Context(), d.Program, "run", "--config", d.ConfigFile)
	run.Env = append(os.Environ(), "NOTIFY_SOCKET="+manager.LocalAddr().String())
	log, err := run.StderrPipe()
	check(t, err)
	node.Do(run.Start)
	log.Close()
	await("READY=1")
	if !d.Policy(100).Up {
		t.Error("pccd is ready before its policy is up")
	}
	check(t, run.Process.Signal(syscall.SIGHUP))
	await("RELOADING=1")
	await("READY=1")
	check(t, run.Process.Signal(syscall.SIGTERM))
	await("STOPPING=1")
	check(t, run.Wait())
}
