package lab

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// FRR is FRR 10 on a node, run by scripts/netns/router. It outlasts its
// processes, which Start replaces.
type FRR struct {
	t       T
	node    *Node
	folder  string
	process *Process
}

// StartFRR runs the daemons that a configuration needs, and returns once they have it.
func (n *Node) StartFRR(config string) *FRR {
	n.t.Helper()
	f := n.newFRR(config)
	f.Start()
	return f
}

func (n *Node) newFRR(config string) *FRR {
	n.t.Helper()
	if _, err := os.Stat(filepath.Join(Root(n.t), "bin/frr/bin/zebra")); err != nil {
		n.t.Fatalf("%v; scripts/get-frr fetches FRR", err)
	}
	f := &FRR{t: n.t, node: n, folder: TempDir(n.t)}
	must(n.t, os.WriteFile(f.configFile(), []byte(config), 0o600))
	return f
}

func (f *FRR) configFile() string { return filepath.Join(f.folder, "given.conf") }

// Start runs the daemons again, with further options for zebra.
func (f *FRR) Start(zebraOptions ...string) {
	f.t.Helper()
	f.launch(zebraOptions...)
	f.awaitConfigured()
}

func (f *FRR) launch(zebraOptions ...string) {
	f.t.Helper()
	script := filepath.Join(Root(f.t), "scripts/netns/router")
	process := f.node.Start(script, append([]string{f.folder, "run", f.configFile()}, zebraOptions...)...)
	f.process = process
	// The SIGKILL that ends other programs would leave the script's daemons running.
	f.t.Cleanup(func() {
		if process.Running() {
			process.Stop()
		}
	})
}

func (f *FRR) awaitConfigured() {
	f.t.Helper()
	f.await(func() error {
		if !f.process.Running() {
			f.t.Fatalf("FRR on %s ended at start: %v", f.node.Name, f.process.Wait())
		}
		if !strings.Contains(f.process.Log(), "configured\n") {
			return fmt.Errorf("FRR on %s has not read its configuration", f.node.Name)
		}
		return nil
	})
}

// await is [Eventually] for routers, which take half a minute to start in a guest.
func (f *FRR) await(check func() error) {
	f.t.Helper()
	for deadline := time.Now().Add(8 * Patience); time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		if check() == nil {
			return
		}
	}
	must(f.t, check())
}

// Stop ends FRR in good order, so that zebra takes its routes out of the kernel.
func (f *FRR) Stop() {
	f.t.Helper()
	f.process.Stop()
}

// Crash ends FRR, beginning with a SIGKILL for zebra. Its routes stay in the kernel.
func (f *FRR) Crash() {
	f.t.Helper()
	text, err := os.ReadFile(filepath.Join(f.folder, "frr/zebra.pid"))
	must(f.t, err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	must(f.t, err)
	must(f.t, syscall.Kill(pid, syscall.SIGKILL))
	f.Stop()
}

// Show gives a daemon's answer to a command. It uses the socket that vtysh
// does, as vtysh is slow to start in a guest.
func (f *FRR) Show(daemon, command string) string {
	f.t.Helper()
	conn, err := net.Dial("unix", filepath.Join(f.folder, "frr", daemon+".vty"))
	must(f.t, err)
	defer conn.Close()
	must(f.t, conn.SetDeadline(time.Now().Add(Patience)))
	_, err = conn.Write([]byte(command + "\x00"))
	must(f.t, err)

	// The text ends with three zero bytes and a status.
	reader := bufio.NewReader(conn)
	text, err := reader.ReadString(0)
	must(f.t, err)
	end, err := reader.Peek(3)
	must(f.t, err)
	text = strings.TrimSuffix(text, "\x00")
	if status := end[2]; status != 0 {
		f.t.Fatalf("%s on %s: %q gave status %d: %s", daemon, f.node.Name, command, status, text)
	}
	return text
}

func (f *FRR) showJSON(result any, daemon, command string) {
	f.t.Helper()
	text := f.Show(daemon, command+" json")
	if err := json.Unmarshal([]byte(text), result); err != nil {
		f.t.Fatalf("%s: %v in\n%s", command, err, text)
	}
}
